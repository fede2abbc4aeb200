"""Tries a draft's deepest genomes against the limit on a read's work, before it is published."""

import numpy as np

from hrlzfs._archive.store import ArchiveStore, RefusedError
from hrlzfs._errors import ArchiveError
from hrlzfs._lru import CacheBudget
from hrlzfs._read.copy_resolution import BASES_PLANE
from hrlzfs._read.resolver import Resolver
from hrlzfs._read.resolver_cache import ResolverCache
from hrlzfs._read.work_limit import BASES_PER_ALLOWANCE, NO_LIMIT_VARIABLE
from hrlzfs._tree.forest import MAX_DEPTH, depths

# Chains of copies can come near the limit only through at least so many genomes.
_FEWEST_NODES = 256
_SAMPLES = 4
# What the samples may use of the limit, so that other places stay within it too.
_SHARE = 0.25
_CACHE_BYTES = 4 << 20


def require_readable(draft: str, archive: str, first_node: int) -> None:
    """A tree that has reached the usual cap on depth may hide longer chains, through donors."""
    with ArchiveStore(draft) as store, store.checking("the new archive"):
        manifest = store.manifest
        count = sum(section.nodes for section in manifest.sections)
        if (
            count < max(_FEWEST_NODES, first_node + 1)
            or manifest.totals.get("max_depth", 0) < MAX_DEPTH
        ):
            return
        shared = ResolverCache(store, CacheBudget(_CACHE_BYTES))
        forest, resolver = shared.sections.forest, Resolver(shared)
        spread = np.linspace(count - 1, first_node, _SAMPLES, endpoint=False).astype(int).tolist()
        for node in {first_node + int(depths(forest.parents)[first_node:].argmax()), *spread}:
            start, stop = forest.bounds[node : node + 2].tolist()
            try:
                if length := min(stop - start, BASES_PER_ALLOWANCE):
                    resolver.work_limit.begin(_SHARE)
                    resolver.resolve(BASES_PLANE, (start + stop - length) // 2, length)
            except RefusedError:
                raise ArchiveError(
                    f"{archive}: its chains of copies would be too long to read; use a shallower "
                    f"--tree or --no-donors, or {NO_LIMIT_VARIABLE}=1 here and in every read"
                ) from None
