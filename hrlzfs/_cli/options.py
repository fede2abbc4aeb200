"""Arguments and options that several commands share."""

import re
from collections.abc import Sequence
from typing import Any

import click

_SIZE = re.compile(r"\s*(\d+\.?\d*|\.\d+)\s*(?:([kmgt])i?)?b?\s*", re.IGNORECASE)


class Size(click.ParamType):
    """A number of bytes, such as 512M or 1.5G. K is 1,024."""

    name = "size"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> int:
        found = _SIZE.fullmatch(str(value))
        if found and len(found[1]) < 20:
            size = int(float(found[1]) * 1024 ** " kmgt".index((found[2] or " ").lower()))
            if size > 0:
                return size
        self.fail(f"{value!r} is not a size like 512M or 2G.", param, ctx)


SIZE = Size()

archive_argument = click.argument("archive")
inputs_argument = click.argument("inputs", nargs=-1, metavar="INPUT...")
names_argument = click.argument("names", nargs=-1, metavar="[NAME...]")
from_list_option = click.option(
    "--from-list", metavar="FILE", help="Take inputs from FILE, one a line (- for standard input)."
)
split_records_option = click.option(
    "--split-records", is_flag=True, help="Treat each record as a file of its own, named ID.fa."
)
threads_option = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="How many cores to use [all]."
)


def all_inputs(inputs: Sequence[str], from_list: str | None) -> list[str]:
    """The inputs on the command line, then those of --from-list. There must be one."""
    from hrlzfs._inputs.sources import read_list

    listed = [] if from_list is None else read_list(from_list)
    if not inputs and not listed:
        raise click.UsageError(f"{from_list} lists no inputs." if from_list else "Missing INPUT.")
    return [*inputs, *listed]
