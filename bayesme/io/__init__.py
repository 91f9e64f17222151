"""Files in and out: tables, saved fits and analysis files."""
