"""What the packs' stream and manifest mean, the open archive, and the transaction of an edit.

The *manifest* says where everything is. The *catalog* lists the latest snapshot's files, a
section's index its nodes and blocks, and the chunk table the contents of the bundles. The *log*
lists the snapshots, and *undo records* lead from each one's catalog to the one before.
"""
