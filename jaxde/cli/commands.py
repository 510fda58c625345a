"""``jaxde list``, ``cache``, ``compare`` and ``reproduce``."""

import functools
import json
import sys
import textwrap
from argparse import Namespace
from pathlib import Path
from typing import Any

import jaxde
from jaxde.backend import cache


def list_names(options: Namespace) -> int:
    """Print the algorithms and problems."""
    names = {"algorithms": jaxde.algorithms.names(), "problems": jaxde.problems.names()}
    if options.json:
        print(json.dumps(names))
        return 0
    for kind, items in names.items():
        lines = textwrap.wrap(" ".join(items), 96, break_on_hyphens=False)
        print(f"{kind}:", *lines, sep="\n  ")
    return 0


def show_cache(options: Namespace) -> int:
    """Say where compiled programs are kept and how many, after removing them if asked."""
    if (folder := cache.folder()) is None:
        print("The cache is off.")
        return 0
    if options.action == "clear":
        cache.clear(folder)
    sizes = [status.st_size for status in cache.entries(folder).values()]
    print(folder)
    print(f"{len(sizes)} programs, {sum(sizes) / 1e6:.1f} MB of {cache.MOST_BYTES / 1e6:.0f}")
    if cache.is_unsafe(folder):
        print("It is not used: the folder must be your own, and only you may write to it.")
    return 0


def _study(function: Any, options: Namespace) -> int:
    given = {k: v for k, v in vars(options).items() if k not in ("command", "float32")}
    try:
        print(function(**given, progress=True))
    except KeyboardInterrupt:
        if options.out:
            print("The finished cells are stored: the same command goes on.", file=sys.stderr)
        raise
    if options.out:
        print(f"\nReport: {Path(options.out) / 'report.html'}", file=sys.stderr)
    return 0


def compare(options: Namespace) -> int:
    """Run a grid."""
    return _study(jaxde.study.compare, options)


def reproduce(options: Namespace) -> int:
    """Rerun a paper."""
    return _study(functools.partial(jaxde.study.reproduce, float32=options.float32), options)
