"""Run the manual's examples, to redraw its pictures and rewrite the output that it shows.

python scripts/manual.py [PAGE ...]

A block of ``text`` straight after a block of Python is what that printed.
"""

import contextlib
import io
import re
import shutil
import sys
import tempfile
import warnings
from pathlib import Path

ROOT = Path(__file__).parents[1]
EXAMPLE = re.compile(r"^(```python\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.M | re.S)


def refresh(page: Path) -> None:
    names = {"__name__": __name__}

    def with_output(found: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(found[2], names)
        lines = "".join(f"{line.rstrip()}\n" for line in printed.getvalue().splitlines())
        return found[1] + f"\n```text\n{lines}```\n" * bool(found[3])

    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        text = EXAMPLE.sub(with_output, page.read_text(encoding="utf-8"))
        for picture in Path().rglob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copy(picture, ROOT / "docs" / "images")
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "the objective failed")  # as one example does on purpose
    for path in sys.argv[1:] or [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]:
        refresh(Path(path).resolve())
