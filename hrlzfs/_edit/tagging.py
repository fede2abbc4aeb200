"""`tag`, which names a snapshot and makes none. It must be quick, so no numpy."""

from hrlzfs._archive.catalog_edit import CatalogEdit
from hrlzfs._archive.log import read_log
from hrlzfs._archive.transaction import NO_OPTIONS, EditOptions, editing, log_of
from hrlzfs._archive.when import When, check_tag, find_snapshot
from hrlzfs._errors import InputError, UnknownNameError
from hrlzfs._printable import printable


def set_tag(
    path: str, tag: str, at: When | None, delete: bool, options: EditOptions = NO_OPTIONS
) -> int:
    """Tag the snapshot `at`, or else the latest, or `delete` the tag. Returns its number.

    A tag that names another snapshot isn't moved, since others may rely on it.
    """
    if delete and at is not None:
        raise InputError(f"{path}: a tag is deleted wherever it is, so leave out --at")
    with editing(path, "tag", options) as transaction:
        store = transaction.store
        log, old_number = log_of(store), store.manifest.tags.get(tag)
        if delete:
            if old_number is None:
                known = f"its tags are {', '.join(log.tags)}" if log.tags else "it has none"
                raise UnknownNameError(f"{store.path} has no tag {printable(tag)}; {known}")
            number = log.tags.pop(tag)
        else:
            check_tag(tag, store.path)
            number = store.manifest.snapshot
            if at is not None:
                number = find_snapshot(at, read_log(store), log.tags, store.path).number
            if log.tags.setdefault(tag, number) != number:
                raise InputError(
                    f"{store.path}: {tag} names snapshot {old_number} already; "
                    "to move it, first remove it with --delete"
                )
        if log.tags != store.manifest.tags and not options.dry_run:
            transaction.writer(b"", log).finish(CatalogEdit(), store.manifest.all_files)
            transaction.commit()
    return number
