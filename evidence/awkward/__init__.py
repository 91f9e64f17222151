"""Default fits of small and awkward studies, each judged against a reference posterior."""
