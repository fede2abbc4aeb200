"""The archive file and its directories."""
