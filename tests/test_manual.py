"""The manual against the product: its links, the options that it names and the messages that it quotes."""

import ast
import re
from functools import cache
from pathlib import Path

import click
import pytest

from pdc_filter.cli.group import _group

ROOT = Path(__file__).parents[1]
README = ROOT / "README.md"
PAGES = [README, *sorted((ROOT / "docs").glob("*.md"))]
VARIES = "…"
every_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read(path):
    return path.read_text(encoding="utf-8")


def prose(page):
    return re.sub(r"(?ms)^ *```.*?^ *```", "", read(page))


def links(page):
    """(file, anchor) for each link within the project."""
    targets = re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", prose(page))
    return [((page.parent / name).resolve() if name else page, anchor) for name, anchor in targets]


def anchors(page):
    return {
        re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in re.findall(r"(?m)^#+ (.*)", prose(page))
    }


@cache
def source_texts():
    """Every string in the source but the docstrings, with VARIES for an f-string's fields."""
    texts = []
    for path in (*ROOT.glob("pdc_filter/**/*.py"), *ROOT.glob("protocol/**/*.py")):
        nodes = list(ast.walk(ast.parse(read(path))))
        docstrings = {node.value for node in nodes if isinstance(node, ast.Expr)}
        for node in nodes:
            if isinstance(node, ast.JoinedStr):
                texts.append("".join(part.value if isinstance(part, ast.Constant) else VARIES for part in node.values))
            elif isinstance(node, ast.Constant) and isinstance(node.value, str) and node not in docstrings:
                texts.append(node.value)
    return texts


def is_in_source(message):
    pattern = re.compile(".*".join(map(re.escape, message.split(VARIES))))
    return any(map(pattern.search, source_texts()))


def options(command):
    """Of this command and of those under it."""
    found = {name for parameter in command.params for name in (*parameter.opts, *parameter.secondary_opts)}
    if isinstance(command, click.Group):
        context = click.Context(command)
        for name in command.list_commands(context):
            found |= options(command.get_command(context, name))
    return found


@every_page
def test_links_lead_to_a_file_and_a_heading(page):
    found = links(page)
    assert [path for path, _ in found if not path.exists()] == []
    assert [(path.name, anchor) for path, anchor in found if anchor and anchor not in anchors(path)] == []


def test_the_readme_lists_every_page():
    assert set(PAGES) - {README} - {path for path, _ in links(README)} == set()


def test_options_that_are_named_exist():
    benchmarks = "".join(map(read, ROOT.glob("benchmarks/**/*.py")))
    known = options(_group) | set(re.findall(r'"(--[\w-]+)"', benchmarks))
    named = {(page.name, option) for page in PAGES for option in re.findall(r"`(--[\w-]+)", prose(page))}
    assert len(named) > 50
    assert {(page, option) for page, option in named if option not in known} == set()


def test_each_message_that_troubleshooting_quotes_is_in_the_source():
    first_cells = re.findall(r"(?m)^\| (`.*?`) \|", read(ROOT / "docs" / "troubleshooting.md"))
    messages = [message for cell in first_cells for message in re.findall(r"`(.*?)`", cell)]
    assert len(messages) > 40
    assert [message for message in messages if not is_in_source(message)] == []
    assert not is_in_source(f"lost a source; {VARIES} giving up")
