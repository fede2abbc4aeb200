"""The benchmark: hrlzfs beside its peers, on real collections and at scale."""
