"""The `hrlzfs` command: its subcommands, and how any of them ends.

Commands import the library inside their bodies, so that `--help`, `ls` and `info` start quickly.
"""

import atexit
import gc
import os
import signal
import sys
from typing import Any

import click

from hrlzfs._cli import completion
from hrlzfs._cli.building import add, build
from hrlzfs._cli.editing import commit, mv, repack, repair, rm
from hrlzfs._cli.get import get
from hrlzfs._cli.history import diff, log, restore, tag
from hrlzfs._cli.listing import info, ls
from hrlzfs._cli.mounting import mount, unmount
from hrlzfs._cli.reading import cat, extract, verify
from hrlzfs._cli.searching import find, reference
from hrlzfs._cli.stdout import standard_output
from hrlzfs._cli.terminal import listen, terminal
from hrlzfs._cli.tree_and_compare import compare, tree
from hrlzfs._errors import HrlzfsError
from hrlzfs._inputs.errors import BadInputsError
from hrlzfs._stopping import request_stop
from hrlzfs._version import __version__

_COMMANDS = (
    *(build, add, rm, mv, repack),
    *(log, diff, tag, restore),
    *(mount, unmount, commit),
    *(ls, cat, get, extract, info, verify, repair),
    *(find, reference, tree, compare),
)


class _Stopped(KeyboardInterrupt):
    """Unwinds on a signal as Ctrl-C does, so that temporary files are removed."""


def _stop(number: int, _frame: Any) -> None:
    request_stop()
    raise _Stopped(number)


def _go_quiet(_context: click.Context, _parameter: click.Parameter, quiet: bool) -> None:
    terminal.quiet |= quiet


_quiet_option = click.option(
    "-q",
    "--quiet",
    is_flag=True,
    expose_value=False,
    callback=_go_quiet,
    help="Print no progress and no messages but errors.",
)


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        """List the commands in the order of their use, and not by alphabet."""
        return list(self.commands)

    def add_command(self, cmd: click.Command, name: str | None = None) -> None:
        super().add_command(_quiet_option(cmd), name)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"]})
@click.version_option(__version__, prog_name="hrlzfs", message="%(prog)s %(version)s")
@_quiet_option
def cli() -> None:
    """Keep a collection of FASTA files in one small archive, and mount it as a folder.

    \b
    Examples:
      hrlzfs build -o genomes.hrlz genomes/
      hrlzfs mount genomes.hrlz mnt/
      samtools faidx mnt/strain7.fa contig_3:1000-2000
      hrlzfs unmount mnt/
    """


for _command in _COMMANDS:
    cli.add_command(_command)


def main() -> None:
    if os.environ.get(completion.VARIABLE):
        sys.exit(completion.complete(cli))
    # Nothing here multiplies matrices, and starting OpenBLAS's threads slows numpy's import.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # A build makes several tuples a file and few cycles, so frequent collections find nothing.
    gc.set_threshold(200_000)
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        if signal.getsignal(number) != signal.SIG_IGN:  # As it is under nohup.
            signal.signal(number, _stop)
    exit_status: list[int] = []
    atexit.register(_exit_at_once, exit_status)
    listen()
    status, message = _run_command()
    terminal.clear()
    if message:
        terminal.error(message)
    exit_status.append(status)
    sys.exit(status)


def _exit_at_once(exit_status: list[int]) -> None:
    """Exit without freeing memory, which takes time. Runs after all threads and exit handlers."""
    for status in exit_status:
        os._exit(status)


def _run_command() -> tuple[int, str | None]:
    """Run the command. Returns its exit status, and a line to print if it failed."""
    try:
        with standard_output(), cli.make_context("hrlzfs", sys.argv[1:] or ["--help"]) as context:
            cli.invoke(context)
    except click.exceptions.Exit as exit_:
        return exit_.exit_code, None
    except click.ClickException as error:
        where = getattr(error, "ctx", None)
        hint = f" See `{where.command_path} --help`." if where else ""
        return error.exit_code, " ".join(error.format_message().splitlines()) + hint
    except BadInputsError as error:
        for line in error.args:
            terminal.error(line)
        return 1, None
    except HrlzfsError as error:
        return 1, str(error)
    except BrokenPipeError:
        return 128 + signal.SIGPIPE, None
    except OSError as error:
        place = (
            f"{os.fsdecode(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        )
        return 1, f"{place}{error.strerror or error}"
    except MemoryError:
        return 1, "out of memory"
    except KeyboardInterrupt as stop:
        number = signal.Signals(stop.args[0] if isinstance(stop, _Stopped) else signal.SIGINT)
        return 128 + number, f"stopped by {number.name}"
    return 0, None
