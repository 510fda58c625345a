"""What a study reports: sections of tables and figures, and each one's form as text."""

import html
import re
from typing import Any, NamedTuple

from tabulate import tabulate

_LATEX = {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "[": "{[}", "*": "{*}"}
_LATEX["−"] = "$-$"


def shown(value: Any) -> str:
    """A number to about three digits, or text on one line with no control characters."""
    if value is None:
        return ""
    if isinstance(value, str):
        return "".join(c if c.isprintable() else " " for c in value)
    if value == 0 or isinstance(value, int):
        return str(int(value))
    return f"{value:.4g}" if 0.01 <= abs(value) < 1e4 else f"{value:.2e}"


def markdown(text: str) -> str:
    """Text that Markdown shows as it is."""
    return re.sub(r"([\\`*_\[\]|$~])", r"\\\1", html.escape(shown(text), quote=False))


def latex(text: str) -> str:
    """Text that LaTeX shows as it is."""
    return re.sub(r"[\\~^<>|\[*&%$#_{}−]", lambda m: _LATEX.get(m[0], "\\" + m[0]), shown(text))


class Table(NamedTuple):
    """Rows of numbers and text."""

    title: str
    header: list[str]
    rows: list[list[Any]]
    note: str = ""

    def _render(self, style: str, escape: Any) -> str:
        columns = list(zip(*self.rows, strict=True))
        align = ["left" if any(isinstance(v, str) for v in c) else "right" for c in columns]
        cells = [[escape(shown(value)) for value in row] for row in self.rows]
        header = [escape(shown(name)) for name in self.header]
        return tabulate(cells, header, style, disable_numparse=True, colalign=align)

    def as_text(self) -> str:
        """For a terminal."""
        return f"{self.title}\n\n{self._render('simple', str)}\n\n{shown(self.note)}".rstrip()

    def as_markdown(self) -> str:
        """A pipe table with its note."""
        return f"{self._render('pipe', markdown)}\n\n{markdown(self.note)}".rstrip() + "\n"

    def as_latex(self) -> str:
        """A ``table`` that needs no package."""
        caption = latex(f"{self.title}. {self.note}".strip())
        body = self._render("latex_raw", latex)
        return f"\\begin{{table}}\n\\centering\n\\caption{{{caption}}}\n{body}\n\\end{{table}}\n"

    def as_html(self) -> str:
        """A heading, the table and its note."""
        title, note = html.escape(self.title), html.escape(self.note)
        return f"<h3>{title}</h3>\n{self._render('unsafehtml', html.escape)}\n<p>{note}</p>"


class Figure(NamedTuple):
    """A finished picture."""

    title: str
    files: dict[str, bytes]  # by format: png, pdf and svg


class Section(NamedTuple):
    """One experiment."""

    name: str
    text: str
    tables: list[Table]
    figures: list[Figure]
