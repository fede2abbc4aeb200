"""What a pack's stream and manifest mean, the open archive, and the transaction of an edit.

The *manifest* says where everything in the stream is. The *catalog* lists the files, a section's
index its nodes and blocks, and the chunk table the contents of the bundles.
"""
