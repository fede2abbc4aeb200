"""What reading from a URL takes. The server, like S3, answers one range at a time."""

import random
import statistics
from pathlib import Path

from tools.bench import latency
from tools.bench.comparison import SIZE
from tools.bench.originals import Locus, Originals
from tools.bench.processes import HRLZFS, Command, Failure, output
from tools.bench.report import Report
from tools.bench.study import Settings
from tools.bench.web_server import serving

_LATENCY_SECONDS, _GENOMES = 0.05, 30


def measure(
    title: str, archive: Path, originals: Originals, settings: Settings, report: Report
) -> None:
    """Every read is a new process, so nothing is cached."""
    table, size = report.table("From a URL"), archive.stat().st_size
    names = random.Random(settings.seed).sample(
        originals.names, min(_GENOMES, len(originals.names))
    )
    requests, shares = [], []
    with serving(archive) as server:
        for name in names:
            server.asked.clear()
            if output([HRLZFS, "cat", server.url, name]) != (originals.folder / name).read_bytes():
                raise Failure(f"wrong bytes in {name} from a URL")
            requests.append(len(server.asked))
            shares.append(sum(map(len, server.asked)) / size)
    table.put(title, SIZE, size)
    table.put(title, "a genome's requests, median", statistics.median(requests))
    table.put(title, "its share of the archive, median", statistics.median(shares))
    report.at_most(title, "most requests for a genome", max(requests), 30)
    report.at_most(title, "greatest share of the archive", max(shares), 0.1)
    loci = originals.loci(originals.regions(min(settings.regions, _GENOMES), settings.seed))
    with serving(archive, _LATENCY_SECONDS) as server:

        def get(locus: Locus) -> Command:
            region = f"{{{locus.record}}}:{locus.start + 1}-{locus.stop}"
            return [HRLZFS, "get", server.url, locus.name, region]

        times = latency.through_command(get, loci)
    times.record(table, title)
    report.at_most(title, "cold region at 50 ms, 99th percentile, s", times.tail, 1)
