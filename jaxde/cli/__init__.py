"""The command line."""

import io
import os
import sys
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor

import jax
import platformdirs

from jaxde.cli.parser import make_parser

_CACHE_BYTES = 2**30


def _use_cache() -> None:
    """Keep compiled loops in the user's cache folder, unless JAX has been told of another."""
    if jax.config.values["jax_compilation_cache_dir"] is not None:
        return
    folder = platformdirs.user_cache_path("jaxde")
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError:
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit code: 2 for bad input, 130 after Ctrl-C."""
    for stream in sys.stdout, sys.stderr:
        if isinstance(
            stream, io.TextIOWrapper
        ):  # a name that its encoding lacks must not lose a table
            stream.reconfigure(errors="replace")
    options = make_parser().parse_args(argv)
    jax.config.update("jax_enable_x64", not getattr(options, "float32", False))
    _use_cache()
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
