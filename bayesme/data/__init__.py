"""Users' tables: where they came from, and their checked columns."""
