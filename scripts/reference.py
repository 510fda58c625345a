"""Write the manual's reference and its page of algorithms from the docstrings.

python scripts/reference.py

In those pages, all between ``<!-- api NAME MEMBER ... -->`` and ``<!-- end -->`` is written here.
"""

import inspect
import pkgutil
import re
import textwrap
from pathlib import Path
from typing import Any

import jaxde

DOCS = Path(__file__).parents[1] / "docs"
PAGES = DOCS / "reference.md", DOCS / "algorithms.md"
_ENTRY = re.compile(r"^(<!-- api (.*?) -->\n).*?^<!-- end -->", re.M | re.S)
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises):\n((?:    .*\n?)+)", re.M)
_ONLY_RETURNED = "Result", "Front", "Fit", "Status", "Study", "Context", "Task", "Stream"


def _section(found: re.Match[str]) -> str:
    title, body = found[1], textwrap.dedent(found[2])
    if title == "Returns":
        return f"Returns: {body[0].lower()}{body[1:]}"
    items = re.sub(r"(?m)^(\**\w+): ", r"- `\1`: ", body).replace("\n    ", "\n  ")
    return f"{'Arguments' if title == 'Args' else title}:\n\n{items}"


def _text(thing: Any) -> str:
    """Its docstring as Markdown."""
    prose, prompt, example = (inspect.getdoc(thing) or "").partition(">>>")
    prose = _SECTION.sub(_section, prose.replace("``", "`"))
    return prose.strip() + f"\n\n```pycon\n{prompt}{example}\n```" * bool(prompt)


def _call(name: str, thing: Any) -> str:
    """How it is called, without the types."""
    found = inspect.signature(thing).parameters.values()
    shown = [p.replace(annotation=p.empty) for p in found if not re.match("_|self$", p.name)]
    return f"{name}{inspect.Signature(shown)}"


def _member(owner: type, name: str) -> str:
    thing = getattr(owner, name)
    if isinstance(thing, jaxde.Status):
        return f"- `{name}`: {jaxde.core.status.REASONS[thing]}."
    call = name if isinstance(thing, property) else _call(name, thing)
    return f"**`{call}`**\n\n{_text(thing)}"


def _entry(found: re.Match[str]) -> str:
    path, *members = found[2].split()
    thing, name = pkgutil.resolve_name(path), path.rpartition(".")[2]
    is_method = isinstance(thing, type) and jaxde.Algorithm in thing.__mro__[1:]
    parts = [f"### `{thing.name if is_method else name}`"]
    if name not in _ONLY_RETURNED:
        parts.append(
            f"```\n{textwrap.fill(_call(path, thing), 100, subsequent_indent='    ')}\n```"
        )
    parts += [_text(thing), *(_member(thing, member) for member in members)]
    return found[1] + "\n" + "\n\n".join(parts) + "\n\n<!-- end -->"


def renewed(page: Path) -> str:
    """The page's text, with today's docstrings."""
    return _ENTRY.sub(_entry, page.read_text(encoding="utf-8"))


if __name__ == "__main__":
    for page in PAGES:
        page.write_text(renewed(page), encoding="utf-8")
