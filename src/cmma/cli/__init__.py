"""The command line.

Arguments go in, and text and an exit code come out. `parser` has the flags, and `commands` and `operations` have a
function for each command.
"""

import gc
import io
import os
import sys
from collections.abc import Sequence

from cmma.cli.parser import build_parser
from cmma.common.errors import KNOWN_FAULTS, InputError


def main(arguments: Sequence[str] | None = None) -> int:
    """Exit 0 for any verdict, 2 for a fault in the config or the input, and 1 for anything else."""
    options = build_parser().parse_args(arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="replace")  # a terminal may lack a character of a name, or the minus sign
    from cmma.cli import commands, operations  # after parsing, so that --help is quick

    try:
        (getattr(commands, options.command, None) or getattr(operations, options.command))(options)
    except KNOWN_FAULTS as error:
        print(f"cmma: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("cmma: interrupted.", file=sys.stderr)
        return 1
    except BrokenPipeError:  # as when piped into `head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    return 0


def program() -> int:
    """`main` for a process of its own. Collecting the millions of objects that our libraries load costs seconds."""
    gc.set_threshold(50_000)
    try:
        return main()
    finally:
        gc.freeze()
