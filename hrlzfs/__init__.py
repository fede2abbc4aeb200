"""A compressed, mountable archive for genome collections."""
