"""Change one rule of an algorithm at a time, in a copy, and see whether its tests notice.

scripts/run --group dev python scripts/mutants.py [ALGORITHM ...]
"""

import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]


def changes() -> list[list[str]]:
    """Each as an algorithm, a file, the text there, and what it becomes."""
    lines = (ROOT / "scripts" / "mutants.txt").read_text(encoding="utf-8").splitlines()
    return [line.split(" ¦ ") for line in lines if line and not line.startswith("#")]


def noticed(copy: Path, algorithm: str, file: str, old: str, new: str) -> bool:
    path = copy / "jaxde" / file
    source = path.read_text(encoding="utf-8")
    if old not in source:
        raise SystemExit(f"{file} no longer holds {old!r}: update scripts/mutants.txt")
    path.write_text(source.replace(old, new, 1), encoding="utf-8")
    tests = [f"tests/algorithms/test_{part}.py" for part in ("plain_versions", "strategies")]
    tests += ["-n0", "-m", "", "-x", "--tb=line", "-k", f"[{algorithm}-"]
    done = subprocess.run(
        [sys.executable, "-B", "-m", "pytest", *tests],
        cwd=copy,
        env=os.environ | {"JAX_COMPILATION_CACHE_DIR": str(copy / "cache")},
        capture_output=True,
        text=True,
    )
    path.write_text(source, encoding="utf-8")
    return "AssertionError" in done.stdout  # a crash would prove nothing


def main() -> int:
    chosen = [change for change in changes() if change[0] in (sys.argv[1:] or change[:1])]
    missed = 0
    with tempfile.TemporaryDirectory() as folder:
        for part in "jaxde", "tests":
            shutil.copytree(ROOT / part, Path(folder) / part)
        shutil.copy(ROOT / "pyproject.toml", folder)
        for change in chosen:
            caught = noticed(Path(folder), *change)
            missed += not caught
            print(
                "caught" if caught else "MISSED", change[0], change[2], "->", change[3], flush=True
            )
    print(f"{len(chosen) - missed} of {len(chosen)} caught")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
