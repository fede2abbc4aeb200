"""A name that stood for some bytes before an edit gives no others afterwards without a word."""

import gzip
import pickle

import pytest

import hrlzfs
from tests.support.archives import stored
from tests.support.genomes import related_genomes, write_files

G0, G1 = related_genomes(count=2, length=500).values()


def test_a_pickled_genome_is_the_same_bytes_or_an_error(make_archive, tmp_path):
    path = make_archive({"g.fa": G0, "h.fa": G1})
    with hrlzfs.open(path) as archive:
        replaced, kept = (pickle.dumps(archive[name]) for name in archive)
    hrlzfs.add(path, write_files(tmp_path, {"a.fa": G0, "g.fa": G1}), replace=True)
    assert pickle.loads(kept).open().read() == G1
    with pytest.raises(hrlzfs.ArchiveError, match=r"'g\.fa' was replaced"):
        pickle.loads(replaced)


def test_removing_the_gzipped_one_of_two_inputs_keeps_the_other(refused, make_archive):
    packed = gzip.compress(G0)
    path = make_archive({"g.fa": G0, "g.fa.gz": packed, "h.fa": G0, "h.fa.gz": packed})
    assert hrlzfs.rm(path, ["g.fa.gz", "h.fa.gz", "h.fa"]) == ["h.fa", "g.fa.gz"]
    assert stored(path) == {"g.fa": G0}
    assert "no file named g.fa.gz" in refused("cat", path, "g.fa.gz")
