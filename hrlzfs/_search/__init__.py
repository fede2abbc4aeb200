"""`find` and `reference`, which work from what is new in an archive."""
