"""What `verify --against` tells someone who is about to delete the originals."""

from hrlzfs._archive.statistics import archive_statistics
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._cli.units import counted
from hrlzfs._inputs.report import LOSSES
from hrlzfs._read.differences import Severity, find_differences
from hrlzfs._read.original_inputs import Originals

_NAMED_ORIGINALS = {Severity.EXPECTED: 1, Severity.MINOR: 2, Severity.SERIOUS: 8}
_CONCLUSIONS = {
    Severity.EXPECTED: "the originals can be deleted",
    Severity.MINOR: "if the differences above don't matter, the originals can be deleted",
    Severity.SERIOUS: "do not delete the originals unless you can accept the differences above",
}


def verdict_lines(store: ArchiveStore, originals: Originals) -> list[str]:
    """For a sound archive that has each of the originals. The last line is the conclusion."""
    differences = find_differences(store, originals)
    lines = ["how the archive differs from the originals:"] if differences.origins else []
    for (severity, text), origins in differences.origins.items():
        named = origins[: _NAMED_ORIGINALS[severity]]
        more = f" and {len(origins) - len(named):,} more" if len(named) < len(origins) else ""
        lines.append(f"  {', '.join(named)}{more}: {text}")
    lines.append(_parity_line(store))
    if lacking := len({notice.origin for notice in originals.report.notices_of(*LOSSES)}):
        conclusion = (
            "do not delete all the originals; "
            f"wholly or partly neither stored nor compared: {counted(lacking, 'file')}"
        )
    else:
        conclusion = _CONCLUSIONS[differences.severity]
    if originals.hold_the_archive:
        joint = "; also," if lacking or differences.severity == Severity.SERIOUS else ", but"
        conclusion += f"{joint} {store.path} lies among them: move it first"
    return [*lines, conclusion]


def _parity_line(store: ArchiveStore) -> str:
    figures = archive_statistics(store)
    if not figures["survives_bad_pages"]:
        return "it has no parity, so one bad byte can cost files; `repack --parity 1` adds some"
    pages = counted(figures["survives_bad_pages"], "bad 4 kB page")
    return (
        f"its parity survives one burst of {figures['survives_burst_bytes']:,} bad bytes, or "
        f"{pages} anywhere, but not a lost disk: keep a second copy"
    )
