"""The folder of changes that a writable mount fills and `commit` empties.

As in overlayfs, the files in that folder are the *upper* layer, and the archive is the *lower* one.
To *copy up* a stored file is to copy it into the folder, where it then covers the stored one.
"""
