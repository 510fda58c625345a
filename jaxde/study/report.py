"""Writing a study's files: CSV, Markdown, LaTeX, figures and one HTML page."""

import base64
import csv
import html
import io
from pathlib import Path
from typing import Any

from jaxde.core.files import FORMAT_VERSIONS, write_atomically
from jaxde.study.document import Section, markdown
from jaxde.study.store import slug, versions

_STYLE = """body{font:15px/1.5 system-ui,sans-serif;max-width:75em;margin:2em auto;padding:0 1em}
table{border-collapse:collapse;font-variant-numeric:tabular-nums;font-size:13px}img{max-width:100%}
th,td{padding:2px 8px;border-bottom:1px solid #ddd;white-space:nowrap}th{border-color:#444}"""


def _inert(value: object) -> Any:
    """An apostrophe keeps a spreadsheet from running text as a formula."""
    risky = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if risky else value


def write(folder: Path, title: str, sections: list[Section], runs: list[dict[str, Any]]) -> None:
    """Write everything that derives from the cells."""

    def save(name: str, content: str | bytes) -> None:
        write_atomically(folder / name, content.encode() if isinstance(content, str) else content)

    sheet = io.StringIO()
    rows = [{**run, "format_version": FORMAT_VERSIONS["study"]} for run in runs]
    csv.writer(sheet).writerows([rows[0], *(map(_inert, row.values()) for row in rows)])
    save("runs.csv", sheet.getvalue())

    made = "Written with " + ", ".join(f"{name} {number}" for name, number in versions().items())
    page, text = [f"<h1>{html.escape(title)}</h1>"], [f"# {markdown(title)}\n"]
    for section in sections:
        page.append(f"<h2>{html.escape(section.name)}</h2>\n<p>{html.escape(section.text)}</p>")
        text.append(f"## {markdown(section.name)}\n\n{markdown(section.text)}\n")
        for table in section.tables:
            name = f"tables/{slug(section.name)}_{slug(table.title)}"
            save(f"{name}.md", table.as_markdown())
            save(f"{name}.tex", table.as_latex())
            page.append(table.as_html())
            text.append(f"### {markdown(table.title)}\n\n{table.as_markdown()}")
        for number, figure in enumerate(section.figures, 1):
            name = f"figures/{slug(section.name)}_{number}_{slug(figure.title.split(':')[0])}"
            for kind, content in figure.files.items():
                save(f"{name}.{kind}", content)
            source = "data:image/png;base64," + base64.b64encode(figure.files["png"]).decode()
            page.append(f'<p><img alt="{html.escape(figure.title)}" src="{source}"></p>')
            text.append(f"![{markdown(figure.title)}]({name}.png)\n")
    head = f'<meta charset="utf-8"><title>{html.escape(title)}</title><style>{_STYLE}</style>'
    body = "\n".join([*page, f"<p>{made}.</p>"])
    save(
        "report.html",
        f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n',
    )
    save("report.md", "\n".join([*text, f"{made}.\n"]))
