"""The limit on a read's work: forged chains are refused, and what the writer makes is not."""

import pytest

import hrlzfs
from hrlzfs._archive.store import ArchiveStore
from hrlzfs._build import tree_methods
from hrlzfs._read import resolver, work_limit
from tests.support.forgery import Forgery, Step, encode, flat_tables
from tests.support.genomes import fasta, related_genomes, write_files
from tests.support.samples import serial_genomes

BLOCKS, BLOCK_BASES = 8, 4096
LENGTH = BLOCKS * BLOCK_BASES


def chained_block(start):
    """Each base is a copy of the one before it."""

    def symbols(*values):
        return [Step(0, 8, value) for value in values]

    source, low_bits = max(start - 1, 0), (LENGTH - 1).bit_length() - 8
    literal = symbols(0, 1) * (start == 0)
    jump = [*symbols(4, source >> low_bits), Step(None, low_bits, source % 2**low_bits)]
    others = symbols(6, 4, 1) * (BLOCK_BASES - 1 - (start == 0))
    return encode([*literal, *jump, *symbols(4, 1), *others, *symbols(0) * (1 + (start == 0))])


@pytest.fixture(scope="module")
def chain(make_archive):
    path = make_archive({"a.fa": fasta([(b"a", b"A" * LENGTH)])})
    forgery = Forgery(path)
    (section,) = forgery.sections
    section.tables = flat_tables(219)
    section.blocks = [chained_block(start) for start in range(0, LENGTH, BLOCK_BASES)]
    section.index = {
        **{"kind": [0], "pieces": [1], "parent": [0], "parent start": [], "parent length": []},
        "piece length": [LENGTH],
        "block length": [BLOCK_BASES] * BLOCKS,
        "block size": list(map(len, section.blocks)),
    }
    return forgery.save(path)


def test_a_forged_chain_is_refused_and_cheap_reads_go_on(chain, refused):
    assert "a.fa is refused: reading it takes more work than the limit" in refused("cat", chain)
    with hrlzfs.open(chain) as archive:
        assert archive["a.fa"].fetch("a", LENGTH - 9) == "A" * 9


def test_the_limit_can_be_lifted(chain, monkeypatch):
    monkeypatch.setattr(work_limit, "STEPS", 100_000)
    with hrlzfs.open(chain) as archive:
        with pytest.raises(hrlzfs.DamagedArchiveError, match=work_limit.NO_LIMIT_VARIABLE):
            archive["a.fa"].fetch("a", LENGTH - 9)
        with pytest.raises(hrlzfs.DamagedArchiveError, match=work_limit.NO_LIMIT_VARIABLE):
            list(archive.find({"q": "A" * 30}))
        assert archive["a.fa"].fetch("a", 0, 9) == "A" * 9
    monkeypatch.setenv(work_limit.NO_LIMIT_VARIABLE, "1")
    assert hrlzfs.open(chain)["a.fa"].fetch("a", LENGTH - 9) == "A" * 9


def test_a_long_read_that_is_too_much_at_once_goes_by_portions(make_archive, monkeypatch):
    files, calls, usual = related_genomes(3, 1_000_000), [], resolver.Resolver.resolve
    path = make_archive(files)
    monkeypatch.setattr(work_limit, "STEPS", 9000)
    monkeypatch.setattr(resolver.Resolver, "resolve", lambda *a: calls.append(a[3]) or usual(*a))
    for name, text in files.items():
        assert hrlzfs.open(path)[name].open().read() == text
    assert work_limit.BASES_PER_ALLOWANCE in calls


def test_bundles_count_too(tmp_path, monkeypatch):
    files = {"small": b"x", "large": bytes(900_000)}
    hrlzfs.build(tmp_path / "a.hrlz", write_files(tmp_path / "in", files), all=True)
    monkeypatch.setattr(work_limit, "STEPS", 9000)
    with pytest.raises(hrlzfs.DamagedArchiveError, match=work_limit.NO_LIMIT_VARIABLE):
        hrlzfs.open(tmp_path / "a.hrlz")["large"].open().read()


def lineage(folder, count):
    """Genomes that descend one from another: their texts, their folder and their tree."""
    files, tree = serial_genomes(count, 3000), folder / "tree"
    tree.write_text("(" * (count - 1) + ")".join(reversed(files)) + ";")
    return files, write_files(folder / "in", files), tree


def test_repack_brings_too_deep_a_tree_within_the_limit(tmp_path, monkeypatch):
    (files, inputs, tree), path = lineage(tmp_path, 400), tmp_path / "a.hrlz"
    hrlzfs.build(path, inputs, tree=tree, reference="0.fa")
    monkeypatch.setattr(work_limit, "STEPS", 100_000)
    with pytest.raises(hrlzfs.DamagedArchiveError, match=work_limit.NO_LIMIT_VARIABLE):
        hrlzfs.open(path)["399.fa"].open().read()
    monkeypatch.setenv(work_limit.NO_LIMIT_VARIABLE, "1")
    hrlzfs.repack(path)
    monkeypatch.delenv(work_limit.NO_LIMIT_VARIABLE)
    assert {name: one.open().read() for name, one in hrlzfs.open(path).items()} == files


def test_a_deep_tree_is_written_only_if_it_can_be_read(tmp_path, monkeypatch):
    (files, inputs, tree), path = lineage(tmp_path, 400), tmp_path / "a.hrlz"
    monkeypatch.setattr(work_limit, "STEPS", 100_000)
    with pytest.raises(hrlzfs.ArchiveError, match="too long to read"):
        hrlzfs.build(path, inputs, tree=tree, reference="0.fa")
    assert not path.exists()
    monkeypatch.undo()
    hrlzfs.build(path, inputs, tree=tree, reference="0.fa")
    assert hrlzfs.open(path)["399.fa"].open().read() == files["399.fa"]


@pytest.mark.parametrize("method", ["newick", "optimal"])
def test_a_chosen_tree_keeps_its_shape_up_to_a_depth(tmp_path, monkeypatch, capsys, method):
    (files, inputs, tree), path = lineage(tmp_path, 30), tmp_path / "a.hrlz"
    choice = {"tree": tree if method == "newick" else method, "reference": "0.fa"}
    for limit in 29, 8:
        monkeypatch.setattr(tree_methods, "MAX_CHOSEN_DEPTH", limit)
        hrlzfs.build(path, inputs, **choice, force=True, verbose=True)
        with ArchiveStore(str(path)) as store:
            assert store.manifest.totals["max_depth"] == limit
        assert ("were hung nearer the root" in capsys.readouterr().err) == (limit == 8)
        assert {name: one.open().read() for name, one in hrlzfs.open(path).items()} == files
