"""Copy the tables and plots of finished reproductions into ``docs/results``.

python scripts/paper_results.py results/*
"""

import re
import shutil
import sys
from pathlib import Path

TARGET = Path(__file__).parents[1] / "docs" / "results"


def main(*folders: str) -> None:
    for folder in map(Path, folders):
        report = (folder / "report.md").read_text()
        (TARGET / folder.name).mkdir(parents=True, exist_ok=True)
        for figure in re.findall(r"\]\((figures/.+\.png)\)", report):
            shutil.copy(folder / figure, TARGET / folder.name)
        report = re.sub(r" {2,}", " ", re.sub(r"-{4,}", "---", report))
        (TARGET / f"{folder.name}.md").write_text(report.replace("](figures/", f"]({folder.name}/"))


if __name__ == "__main__":
    main(*sys.argv[1:])
