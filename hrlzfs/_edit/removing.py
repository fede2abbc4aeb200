"""`rm`, which writes a new catalog and nothing else. It must be quick, so no numpy."""

import os
from collections.abc import Sequence

from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.entry import Entry
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, editing
from hrlzfs._read.lookup import Lookup


def remove(path: str, names: Sequence[str], options: EditOptions = NO_OPTIONS) -> list[bytes]:
    """Remove the files that the NAMEs stand for, and return their names.

    Where both g.fa and g.fa.gz were stored, the name g.fa.gz takes only itself away.
    """
    with editing(path, "rm", options) as transaction:
        lookup = Lookup(transaction.store)
        gone: dict[bytes, Entry] = {}
        with_both_names: dict[bytes, Entry] = {}
        for name in names:
            found = lookup.require(name)
            first = found[0]
            if (
                first.has_both_names
                and lookup.path(os.fsencode(name)) == first.name + first.suffix_or_target
            ):
                with_both_names[first.name] = first
            else:
                gone.update((entry.name, entry) for entry in found)
        staying = [entry for name, entry in with_both_names.items() if name not in gone]
        if (gone or staying) and not options.dry_run:
            plain = [entry._replace(suffix_or_target=b"", has_both_names=0) for entry in staying]
            transaction.write(CatalogEdit([*gone.values(), *staying], plain))
            transaction.commit()
    return [*gone, *(entry.name + entry.suffix_or_target for entry in staying)]
