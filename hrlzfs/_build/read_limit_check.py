"""Checks that a new archive's deepest genomes can be read, before the archive is published.

A reader refuses a read that takes too much work, as a guard against forged archives. Very long
chains of copies could make an honest archive reach that limit, and the build must fail instead.
"""

import numpy as np

from hrlzfs._archive.store import RefusedError
from hrlzfs._archive.transaction import Transaction
from hrlzfs._build.stored_nodes import StoredNodes
from hrlzfs._errors import ArchiveError
from hrlzfs._lru import CacheBudget
from hrlzfs._read.copy_resolution import BASES_PLANE
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.work_limit import BASES_PER_ALLOWANCE, NO_LIMIT_VARIABLE
from hrlzfs._tree.forest import MAX_DEPTH, depths

# Chains of copies can come near the limit only if they pass through at least this many nodes.
_MIN_NODES = 256
# How many evenly spaced nodes are tried, besides the deepest.
_TRIED_NODES = 4
# A trial read may use this share of the limit, so that the places not tried stay within it too.
_LIMIT_SHARE = 0.25
_CACHE_BYTES = 4 << 20


def require_readable(transaction: Transaction, first_new_node: int) -> None:
    """Read from the middle of a few new nodes, and raise ArchiveError if that is too much work.

    Only a tree that has reached the default cap on depth is checked: such a tree may hide still
    longer chains, which lead through donors.
    """
    archive = transaction.workspace.archive
    with transaction.open_draft() as store, store.checking("the new archive"):
        manifest = store.manifest
        node_count = sum(section.nodes for section in manifest.sections)
        if node_count < max(_MIN_NODES, first_new_node + 1):
            return
        if manifest.totals.get("max_depth", 0) < MAX_DEPTH:
            return
        cache = ResolverCache(store, CacheBudget(_CACHE_BYTES))
        forest, resolver = StoredNodes(store, cache.sections).forest, Resolver(cache)
        deepest = first_new_node + int(depths(forest.parents)[first_new_node:].argmax())
        spaced = np.linspace(node_count - 1, first_new_node, _TRIED_NODES, endpoint=False)
        for node in {deepest, *spaced.astype(int).tolist()}:
            start, stop = forest.bounds[node : node + 2].tolist()
            try:
                if length := min(stop - start, BASES_PER_ALLOWANCE):
                    resolver.work_limit.begin(_LIMIT_SHARE)
                    resolver.resolve(BASES_PLANE, (start + stop - length) // 2, length)
            except RefusedError:
                raise ArchiveError(
                    f"{archive}: its chains of copies would be too long to read; use a shallower "
                    f"--tree or --no-donors, or {NO_LIMIT_VARIABLE}=1 here and in every read"
                ) from None
