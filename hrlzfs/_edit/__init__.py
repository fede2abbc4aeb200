"""The commands that change an archive, apart from `add`."""
