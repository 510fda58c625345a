"""The command line."""

import io
import sys
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

import jax

from jaxde.cli.parser import make_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 2 for bad input, 130 after Ctrl-C."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(
            stream, io.TextIOWrapper
        ):  # a name that its encoding lacks must not lose a table
            stream.reconfigure(errors="replace")
    options = make_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not getattr(options, "float32", False))
    try:
        return int(options.command(options))
    except (ValueError, TypeError, MemoryError, OSError, BrokenExecutor) as error:
        print(
            "jaxde: error:", " ".join(str(error).split()) or type(error).__name__, file=sys.stderr
        )
        return 2
    except KeyboardInterrupt:
        print("jaxde: interrupted", file=sys.stderr)
        return 130
