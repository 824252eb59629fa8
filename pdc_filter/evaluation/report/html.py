"""The page and its building blocks. Every argument is text, and is escaped, unless it is `Markup`."""

import base64
import hashlib
import html
import os
from collections.abc import Iterable, Sequence
from importlib.resources import files
from pathlib import Path

from pdc_filter import plotting
from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.wording import plural

_OPEN_ROWS = 20  # so that what follows a table stays within reach
_NO_SCRIPT = "The plots need JavaScript. The tables do not."


class Markup(str):
    """A string that is already HTML."""

    __slots__ = ()


def escape(content: str) -> Markup:
    if isinstance(content, Markup):
        return content
    return Markup(html.escape("".join(c if c.isprintable() else " " if c.isspace() else "\ufffd" for c in content)))


def join(parts: Iterable[str]) -> Markup:
    return Markup("".join(map(escape, parts)))


def tag(name: str, *content: str, css: str = "") -> Markup:
    opening = f'{name} class="{css}"' if css else name
    return Markup(f"<{opening}>{join(content)}</{name}>")


def section(heading: str, introduction: str, *content: str) -> Markup:
    return tag("section", tag("h2", heading), tag("p", introduction), *content)


def folded_section(heading: str, introduction: str, *content: str) -> Markup:
    return tag("section", tag("details", tag("summary", tag("h2", heading)), tag("p", introduction), *content))


def warnings(lines: Sequence[str]) -> Markup:
    """What the command said on standard error, since the page may be read without that."""
    if not lines:
        return Markup()
    return tag("section", tag("h2", "Warnings"), *long_table(["What"], [[line] for line in lines], "warning", True))


def tiles(figures: Iterable[tuple[str, str]]) -> Markup:
    """Headline figures, each a (value, label)."""
    return tag(
        "div", *(tag("div", tag("b", value), tag("small", label), css="tile") for value, label in figures), css="tiles"
    )


def legend(entries: Iterable[tuple[str, str]]) -> Markup:
    """Each entry is a (colour, label); a colour is a variable of the style sheet."""
    keys = (Markup(f'<span style="--tone: var(--{colour})">{escape(label)}</span>') for colour, label in entries)
    return tag("div", *keys, css="legend")


def table(headings: Sequence[str], rows: Iterable[Sequence[str]], is_prose: bool = False) -> Markup:
    head = tag("thead", tag("tr", *(tag("th", heading) for heading in headings)))
    body = tag("tbody", *(tag("tr", *(tag("td", cell) for cell in row)) for row in rows))
    return tag("div", tag("table", head, body, css="prose" * is_prose), css="scroll")


def long_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], noun: str, is_prose: bool = False
) -> list[Markup]:
    """The first rows, with the rest folded away. `noun` is what a row stands for."""
    parts = [table(headings, rows[:_OPEN_ROWS], is_prose)]
    if rest := rows[_OPEN_ROWS:]:
        parts.append(folded(f"Show the other {plural(len(rest), noun)}", table(headings, rest, is_prose)))
    return parts


def folded(summary: str, *content: str) -> Markup:
    return tag("details", tag("summary", summary), *content)


def _resource(name: str) -> str:
    return files(__package__).joinpath(name).read_text(encoding="utf-8")


def write_page(path: Path, title: str, body: Iterable[str]) -> None:
    """Write the whole page or nothing.

    Raises:
        PdcFilterError: if the file cannot be written.
    """
    script = plotting.library() + _resource("report.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    # The browser itself refuses any other script, and any fetch.
    policy = f"default-src 'none'; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    main = tag("main", tag("h1", title), tag("noscript", _NO_SCRIPT), *body, tag("footer", "Written by pdc-filter."))
    page = (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"{tag('title', title)}<style>{_resource('style.css')}</style></head>"
        f'<body>{main}<script type="module">{script}</script></body></html>\n'
    )
    draft = path.parent / f".{path.name}.{os.getpid()}.tmp"
    try:
        try:
            draft.write_text(page, encoding="utf-8")
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise PdcFilterError(f"cannot write the report {path}: {error.strerror}; choose another path") from error
