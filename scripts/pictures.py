"""Draw the manual's pictures, by running the examples of the pages that show them."""

import contextlib
import re
from pathlib import Path

DOCS = Path(__file__).parents[1] / "docs"

if __name__ == "__main__":
    (DOCS / "images").mkdir(exist_ok=True)
    for page in DOCS.glob("*.md"):
        text, names = page.read_text(encoding="utf-8"), {"__name__": __name__}
        with contextlib.chdir(DOCS / "images"):
            for block in re.findall(r"^```python\n(.*?)^```", text, re.M | re.S) * (
                "](images/" in text
            ):
                exec(block, names)
