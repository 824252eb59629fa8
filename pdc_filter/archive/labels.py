"""Names and other text from a file: how they are shown, kept apart, and chosen by the user."""

from collections import Counter
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase

from pdc_filter.errors import PdcFilterError

_LISTED = 6  # names in one line


def printable(text: str) -> str:
    """The text on one line, with no escape codes, invisible marks or undecodable bytes."""
    if text.isprintable():
        return " ".join(text.split())
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))


def quoted(text: str) -> str:
    """A short, printable quotation for a message."""
    shown = printable(text[:200])
    return f"'{shown}'" if len(shown) <= 48 else f"'{shown[:45]}...'"


def listing(names: Iterable[str]) -> str:
    """The first few distinct names, quoted."""
    names = list(dict.fromkeys(names))
    return ", ".join(map(quoted, names[:_LISTED])) + f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)


def unique(names: Sequence[str]) -> list[str]:
    """The names, with a number added to each repeat."""
    taken, counts, result = set(names), Counter[str](), []
    for name in names:
        counts[name] += 1
        new = name
        while counts[name] > 1 and new in taken:
            new = f"{name} ({counts[name]})"
            counts[name] += new in taken
        taken.add(new)
        result.append(new)
    return result


def selects(pattern: str, name: str, column: int) -> bool:
    """Whether the user's `pattern` means the column with this name and index (from 0)."""
    pattern, name = pattern.strip().casefold(), name.casefold()
    return pattern in (name, f"#{column + 1}") or fnmatchcase(name, pattern.replace("[", "[[]"))


def find_column(pattern: str, names: list[str], option: str) -> int:
    """The index of the first column that `pattern` means."""
    for column, name in enumerate(names):
        if selects(pattern, name, column):
            return column
    known = ", ".join(repr(name) for name in names[:6])
    raise PdcFilterError(f"{option} {pattern!r} matches no column; give a name ({known}...) or a number like '#1'")
