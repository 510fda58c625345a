"""The command line."""

import io
import sys
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

import jax

from jaxde.cli.parser import make_parser


def _failed(message: str) -> int:
    print("jaxde: error:", *message.split(), file=sys.stderr)
    return 2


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
    except (ValueError, TypeError, MemoryError, OSError, ImportError, BrokenExecutor) as error:
        return _failed(str(error) or type(error).__name__)
    except jax.errors.JaxRuntimeError as error:
        if "RESOURCE_EXHAUSTED" not in str(error):
            raise
        cause = str(error).partition("RESOURCE_EXHAUSTED: ")[2].partition("\n")[0]
        return _failed(f"the device ran out of memory: free some, or use fewer --runs. {cause}")
    except KeyboardInterrupt:
        print("jaxde: interrupted", file=sys.stderr)
        return 130
