"""An archive's manifest, catalog and indexes, the open archive, and the transaction of an edit."""
