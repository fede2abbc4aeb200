"""A folder of changes to an archive, which an overlay writes and `commit` reads."""
