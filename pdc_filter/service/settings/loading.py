"""Validates settings as a whole, and turns the first mistake into one line that names its key and the remedy."""

import difflib
from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from os.path import normcase
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from c37118.aio import Endpoint, Scheme
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.settings import model
from pdc_filter.service.settings.corrections import PmuSettings
from pdc_filter.service.settings.model import Settings
from pdc_filter.service.settings.toml_text import read_toml
from pdc_filter.service.settings.values import Table
from pdc_filter.service.transports import is_reversed

_TABLES: dict[str, type[Table]] = {
    "": Settings,
    "source": model.SourceSettings,
    "output": model.OutputSettings,
    "repair": model.RepairSettings,
    "journal": model.JournalSettings,
    "log": model.LogSettings,
    "archive": model.ArchiveSettings,
    "tls": model.TlsSettings,
    "pmu": PmuSettings,
}
_HEADINGS = {"source": "[[source]]", "output": "[[output]]", "pmu": "[[source.pmu]]"}
_EXAMPLES = {
    "source": 'a [[source]] table with url = "tcp://HOST:4712/IDCODE"',
    "output": 'an [[output]] table with listen = "tcp://127.0.0.1:4712"',
    "url": 'url = "tcp://HOST:4712/IDCODE"',
    "listen": 'listen = "tcp://127.0.0.1:4712"',
    "folder": "folder = 'journal'",
}
_REMEDIES = {
    "bool": "write true or false",
    "int": "give a whole number",
    "float": "give a number, without units",
    "finite": "give a finite number",
    "string": 'write text in "quotes"',
    "tuple": "write a list in [brackets]",
    "dict": "write a table, as in { voltages = 300000 }",
    "model": "write a table of keys",
    "too": "list at least one",
}
_BOUNDS = {"ge": "{} or more", "gt": "more than {}", "le": "at most {}"}
_SAME_WORD = 0.9  # as alike as "source" and "sources"
_WILDCARDS = ("0.0.0.0", "::")
_Key = TypeVar("_Key", bound=Hashable)


def load_settings(path: Path) -> Settings:
    """Read a TOML file. Raises OSError or PdcFilterError."""
    document = read_toml(path)
    try:
        return parse_settings(document, path.absolute().parent)
    except PdcFilterError as error:
        raise PdcFilterError(f"{path}: {error}") from None


def parse_settings(document: Mapping[str, Any], folder: Path = Path(), *, flags: bool = False) -> Settings:
    """Settings from a mapping shaped like the file. Relative paths start at `folder`. Raises PdcFilterError.

    With `flags`, a message names the command-line option in place of the key.
    """
    try:
        settings = Settings.model_validate(dict(document), context={"folder": folder})
    except ValidationError as error:
        raise PdcFilterError(explain(error, document, flags)) from None
    for conflict in _conflicts(settings):
        raise PdcFilterError(conflict)
    return settings


def explain(errors: ValidationError, document: Mapping[str, Any], flags: bool = False) -> str:
    # A misspelt key also shows as a missing one, and is the better thing to report.
    error = min(errors.errors(), key=lambda details: (details["type"] != "extra_forbidden", not details["loc"]))
    keys = [part for part in error["loc"] if isinstance(part, str) and part != "[key]"]
    place = _flag(keys) if flags else _place(error["loc"], keys, document)
    if error["type"] == "extra_forbidden":
        return f"unknown key {place}; {_nearest_key(keys)}"
    if error["type"] == "missing":
        return f"{place} is missing; add {_EXAMPLES[keys[-1]]}"
    context = error.get("ctx", {})
    if error["type"] == "value_error":
        return f"{place}: {context['error']}" if place else str(context["error"])
    if bound := next((text.format(f"{context[name]:.10g}") for name, text in _BOUNDS.items() if name in context), None):
        remedy = f"give {bound}"
    elif error["type"] == "literal_error":
        remedy = f"choose {context['expected']}"
    else:
        remedy = _REMEDIES.get(error["type"].partition("_")[0], error["msg"])
    return f"{place}: {remedy}, not {repr(error['input'])[:80]}"


def _place(location: tuple[int | str, ...], keys: list[str], document: Mapping[str, Any]) -> str:
    """Such as `wait_ms in [[output]] "historian"`."""
    if len(location) < 2 or keys[0] not in _TABLES:
        return ".".join(keys)
    table = f"[{keys[0]}]"
    if isinstance(number := location[1], int):
        entries = document[keys[0]]
        entry = entries[number] if isinstance(entries, list | tuple) else entries
        name = entry.get("name") if isinstance(entry, dict) else None
        table = f'[{table}] "{name}"' if isinstance(name, str) else f"[{table}] number {number + 1}"
    if keys[:2] == ["source", "pmu"] and (places := [k for k in location[2:4] if isinstance(k, int)]):
        table = f"[[source.pmu]] number {places[0] + 1} of {table}"
        keys = keys[1:]
    return f"{'.'.join(keys[1:])} in {table}" if keys[1:] else table


def _flag(keys: list[str]) -> str:
    keys = keys[:2]  # any more are the user's own, as in full_scale
    if not keys or keys[-1] in ("source", "output", "repair"):
        return ""
    if keys == ["archive", "folder"]:
        return "--archive"
    renamed = {
        "catch_up_s": "catch-up",
        "url": "source",
        "max_gap_s": "max-gap",
        "folder": "journal",
        "max_mb": "journal-mb",
    }
    renamed |= {"pass_codes": "pass-code", "groups": "group", "config_file": "config-from"}
    return "--" + renamed.get(keys[-1], keys[-1].replace("_", "-"))


def _nearest_key(keys: list[str]) -> str:
    key, known = keys[-1], _TABLES[keys[-2] if len(keys) > 1 else ""].model_fields
    if (folded := key.lower().replace("-", "_")) in known:
        return f"write it as {folded}"
    homes = [table for table, kind in _TABLES.items() if key in kind.model_fields]
    if homes and not difflib.get_close_matches(key, known, 1, _SAME_WORD):
        heading = _HEADINGS.get(homes[0], f"[{homes[0]}]")
        return f"move it under {heading}" if homes[0] else "move it to the top of the file, above any table"
    return _suggestion(folded, known)


def _suggestion(word: str, known: Iterable[str]) -> str:
    names = list(known)
    close = [name for name in names if name.startswith(word)] or difflib.get_close_matches(word, names, 1)
    return f"did you mean {close[0]}?" if close else f"choose from {', '.join(names[:20])}"


def _repeated(keys: Iterable[_Key]) -> list[_Key]:
    return [key for key, count in Counter(keys).items() if count > 1]


def _conflicts(settings: Settings) -> Iterator[str]:
    """Mistakes that no one table shows."""
    sources = [source.name for source in settings.source]
    taken = [endpoint for source in settings.source for endpoint in source.links.values()]
    for endpoint in _repeated(taken):
        yield f"the source {endpoint} is given twice; remove one"
    for name in _repeated(link for source in settings.source for link in source.links):
        yield f'name: two sources are called "{name}"; rename one'
    for name in _repeated(output.name for output in settings.output):
        yield f'name: two outputs are called "{name}"; rename one'
    for output in settings.output:
        for name in (name for name in output.sources if name not in sources):
            yield f'sources in [[output]] "{output.name}": no source is called "{name}"; {_suggestion(name, sources)}'
        if output.archive and not settings.archive:
            yield f'archive in [[output]] "{output.name}": there is no archive; add an [archive] table with a folder'
        for name in _repeated(output.sources):
            yield f'sources in [[output]] "{output.name}": "{name}" is listed twice; remove one'
    yield from _folder_conflicts(settings)
    yield from _port_conflicts([endpoint for output in settings.output for endpoint in output.listen], taken)


def _folder_conflicts(settings: Settings) -> Iterator[str]:
    """Each archived stream needs a folder of its own, and Windows ignores the case of a folder's name."""
    links = {link for source in settings.source for link in source.links} if settings.archive else set()
    for names in links, {output.name for output in settings.output if output.archive}:
        for name in _repeated(map(normcase, sorted(names))):
            yield f'name: two are called "{name}" but for case, and would share an archive folder; rename one'


def _port_conflicts(offered: list[Endpoint], taken: list[Endpoint]) -> Iterator[str]:
    for k, endpoint in enumerate(offered):
        for other in (other for other in offered[:k] if share_port(endpoint, other)):
            yield f"listen: {other} and {endpoint} need the same port; change one"
        for source in taken:
            if endpoint.port and (endpoint.address, endpoint.scheme) == (source.address, source.scheme):
                yield f"listen: {endpoint} is also a source, so the filter would feed itself; change the port"


def share_port(one: Endpoint, other: Endpoint) -> bool:
    """Whether two listeners cannot both be open."""
    if is_reversed(one) or is_reversed(other):
        return one == other
    if Scheme.UDP_PUSH in (one.scheme, other.scheme) or (one.scheme == Scheme.UDP) != (other.scheme == Scheme.UDP):
        return False
    wildcard = (one.host in _WILDCARDS and ":" not in other.host) or (other.host in _WILDCARDS and ":" not in one.host)
    return one.port == other.port != 0 and (one.host == other.host or wildcard or "::" in (one.host, other.host))
