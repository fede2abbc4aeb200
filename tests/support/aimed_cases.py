"""Aimed changes to a Forgery of the golden genomes, each with what the refusal must say."""

from tests.support.forgery import Page, hollow_frame, varint


def first_block(*values):
    """The archive's first block, a root's, with these symbols and raw bits and then zeros."""
    return lambda forgery: forgery.sections[0].replay(0, values)


def index(section, column, value):
    return lambda forgery: forgery.sections[section].index[column].__setitem__(0, value)


def catalog(column, value):
    return lambda forgery: forgery.pages[0].columns[column].__setitem__(0, value)


def named(name):
    return lambda forgery: forgery.pages[0].rename(0, name)


def layout_starts(stream, value):
    def change(forgery):
        for streams in forgery.layouts.values():
            streams[stream] = varint(value) + streams[stream]

    return change


def setting(attribute, value):
    return lambda forgery: setattr(forgery, attribute, value)


def manifest(**fields):
    return setting("edit_manifest", lambda old: old.update(fields))


def early_catalog(fields):
    fields["catalog_offset"] -= 1


def folder_on_the_next_page(forgery):
    """The new page has a twin of the first file."""
    columns = {name: values[:1] for name, values in forgery.pages[0].columns.items()}
    forgery.pages.append(Page([forgery.pages[0].names()[-1] + b"/inner.fa"], columns))


BLOCK, PARENT = "a block of phrases is malformed", "a parent doesn't come before its child"
NAME, LAYOUT = "a name would leave its folder or is too long", "its layout is malformed"
AIMED_CASES = {
    "a copy of itself": (first_block(4), BLOCK),
    "a copy of later bases": (first_block(4, 100), BLOCK),
    "a copy from beyond the archive": (first_block(4, 255, -1), BLOCK),
    "a copy that overlaps its source": (first_block(0, 5, 4), BLOCK),
    "a reverse copy past the start": (first_block(0, 5, 5), BLOCK),
    "a copy from a root's parent": (first_block(2), BLOCK),
    "a copy on no known diagonal": (first_block(255), BLOCK),
    "a huge literal": (first_block(0, 255, -1, -1, -1, -1), BLOCK),
    "a parent before the first node": (index(0, "parent", 1), PARENT),
    "a parent that lies after its child": (index(1, "parent start", 2**40), PARENT),
    "a parent that reaches its child": (index(1, "parent length", 2**47), PARENT),
    "a huge piece": (index(0, "piece length", 2**48 - 1), "lengths don't add up"),
    "a huge number of pieces": (index(0, "pieces", 2**32 - 1), "lengths don't add up"),
    "a huge block": (index(0, "block length", 2**32 - 1), "lengths don't add up"),
    "a huge number of line groups": (layout_starts(0, 2**26), LAYOUT),
    "a huge line group": (layout_starts(1, 2**62), LAYOUT),
    "a huge header": (layout_starts(6, 2**62), LAYOUT),
    "a huge file": (catalog("size", 2**40), LAYOUT),
    "a huge frame": (setting("pack", lambda _: hollow_frame(2**62)), "impossible size"),
    "a huge stream": (manifest(stream_bytes=2**61), "cut short"),
    "a missing node": (catalog("nodes", 2**39), "a node that doesn't exist"),
    "a time that add could not store": (catalog("seconds", 9 - 2**55), "a time is impossible"),
    "a slot that add could not store": (catalog("layout slot", -(2**14)), "a layout's place"),
    "a layout that add would drop": (setting("edit_manifest", early_catalog), "a layout's place"),
    "a name above the folder": (named(b"../up.fa"), NAME),
    "a name that climbs out": (named(b"a/../../up.fa"), NAME),
    "an absolute name": (named(b"/up.fa"), NAME),
    "a name of 65 parts": (named(b"a/" * 64 + b"a"), NAME),
    "a file that is a folder": (named(b"strains"), "a folder has the same name"),
    "a file that is a folder a page later": (folder_on_the_next_page, "a folder has the same name"),
    "a newer format": (setting("format", 4), "uses format 4"),
}
