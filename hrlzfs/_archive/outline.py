"""An outline is an archive's catalog and manifest as they are stored, without its data.

A folder of changes keeps the outline that it was made against. It consists of the catalog's pages,
then the manifest, and then the manifest's length in four bytes.
"""

import itertools
import sys

from hrlzfs._archive.catalog import Catalog, stored_catalog
from hrlzfs._archive.manifest import decode_manifest
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._codec.checks import MalformedError

VERSION_DIGITS = 16


def outline_of(store: ArchiveStore) -> bytes:
    pages = [location.page for location in store.manifest.catalog_pages]
    store.prefetch_pages(pages)
    with store.checking("the list of files"):
        catalog = b"".join(map(store.stream.read_page, pages))
    return catalog + store.stored_manifest + len(store.stored_manifest).to_bytes(4, "little")


def version_of(outline: bytes) -> str:
    """The text that tells the state of an archive from every other state."""
    stored = _manifest_in(outline)
    if stored[:4] == (3).to_bytes(4, "little"):
        try:
            return decode_manifest(stored, "", sys.maxsize).version
        except MalformedError:
            pass  # It gets a version that no archive has.
    import hashlib  # `ls` would wait for it.

    return hashlib.sha256(outline).hexdigest()[:VERSION_DIGITS]


def catalog_in(outline: bytes, store: ArchiveStore) -> Catalog:
    """The catalog of an outline that was taken from an earlier version of the archive `store`."""
    manifest = decode_manifest(_manifest_in(outline), store.path, sys.maxsize)
    pages = [location.page for location in manifest.catalog_pages]
    starts = itertools.accumulate((page.size for page in pages), initial=0)
    stored = {page: outline[at : at + page.size] for page, at in zip(pages, starts, strict=False)}
    return stored_catalog(manifest, stored.__getitem__, store.checking, store.cache_budget)


def _manifest_in(outline: bytes) -> bytes:
    return outline[-4 - int.from_bytes(outline[-4:], "little") : -4]
