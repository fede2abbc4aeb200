"""Arguments and options that several commands share."""

import functools
import re
from collections.abc import Callable, Sequence
from typing import Any

import click

from hrlzfs._cli.completion import FILE, FOLDER, STORED_NAME, WHEN
from hrlzfs._inputs.options import InputOptions

Command = Callable[..., None]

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

archive_argument = click.argument("archive", type=FILE)
inputs_argument = click.argument("inputs", nargs=-1, metavar="INPUT...", type=FILE)
names_argument = click.argument("names", nargs=-1, metavar="[NAME...]", type=STORED_NAME)
from_list_option = click.option(
    "--from-list",
    type=FILE,
    metavar="FILE",
    help="Take inputs from FILE, one a line (- for standard input).",
)
split_records_option = click.option(
    "--split-records", is_flag=True, help="Treat each record as a file of its own, named ID.fa."
)
threads_option = click.option(
    "--threads", type=click.IntRange(1, 1024), metavar="N", help="How many cores to use [all]."
)
parity_option = click.option(
    "--parity",
    type=click.FloatRange(0, 100),
    metavar="PERCENT",
    help="How much parity to heal damage with, or 0 for none [1, or what the archive has].",
)
original_names_option = click.option(
    "--original-names", is_flag=True, help="Show what was gzipped as BGZF, under its old name."
)
prefix_names_option = click.option(
    "--prefix-names", is_flag=True, help="Write headers as >FILE#ID, so that IDs are distinct."
)
at_option = click.option(
    "--at",
    type=WHEN,
    metavar="WHEN",
    help="The snapshot: a number, tag, date or time [the latest].",
)
_message_option = click.option(
    "-m", "--message", default="", metavar="MESSAGE", help="A note for the log."
)
_QUEUE_OPTIONS = (
    click.option("--wait", is_flag=True, help="Queue behind another writer, and don't fail."),
    click.option("--dry-run", is_flag=True, help="Say what would be done, and write nothing."),
)
_INPUT_OPTIONS = (
    split_records_option,
    click.option("--base", type=FOLDER, metavar="DIR", help="Name files by their paths below DIR."),
    click.option("--include", multiple=True, metavar="GLOB", help="Take only files that match."),
    click.option("--exclude", multiple=True, metavar="GLOB", help="Leave out files that match."),
)


def with_input_options(command: Command) -> Command:
    """Add the flags that choose and name inputs. The command gets them as `input_options`."""
    return _with_group(command, _INPUT_OPTIONS, "input_options", lambda: InputOptions)


def with_queue_options(command: Command) -> Command:
    """Add --wait and --dry-run. The command gets them, and any message, as `edit_options`."""
    return _with_group(command, _QUEUE_OPTIONS, "edit_options", _edit_options_class)


def _with_group(
    command: Command,
    options: Sequence[Callable[[Command], Command]],
    keyword: str,
    get_class: Callable[[], Any],
) -> Command:
    """Add options to a command, which gets their values as one named tuple, under `keyword`."""

    @functools.wraps(command)
    def with_options(**arguments: Any) -> None:
        group = get_class()
        given = {name: arguments.pop(name) for name in group._fields if name in arguments}
        command(**{keyword: group(**given)}, **arguments)

    decorated: Command = with_options
    for option in reversed(options):
        decorated = option(decorated)
    return decorated


def _edit_options_class() -> type:
    # Imported only when a command writes, so that the others start quickly.
    from hrlzfs._archive.transaction import EditOptions

    return EditOptions


def with_edit_options(command: Command) -> Command:
    """Add --message, --wait and --dry-run. The command gets them as `edit_options`."""
    return _message_option(with_queue_options(command))


def all_inputs(inputs: Sequence[str], from_list: str | None) -> list[str]:
    """The inputs on the command line, then those of --from-list. There must be one."""
    from hrlzfs._inputs.list_files import read_list

    listed = [] if from_list is None else read_list(from_list)
    if not inputs and not listed:
        raise click.UsageError(f"{from_list} lists no inputs." if from_list else "Missing INPUT.")
    return [*inputs, *listed]
