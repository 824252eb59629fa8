"""Filter expressions, which choose rows of a table.

    expression = item { ";" item }
    item       = GUID | key | point tag | "FILTER" ["TOP" n] table ["WHERE" either] ["ORDER BY" column [DESC], ...]
    either     = both { "OR" both }
    both       = term { "AND" term }
    term       = "NOT" term | "(" either ")" | TRUE | FALSE | column [test]
    test       = (= | <> | != | < | <= | > | >=) value | [NOT] IN (value, ...) | [NOT] LIKE text | IS [NOT] NULL

As in .NET's DataTable, which GPA uses: case is ignored, % and * both stand for any text, and a comparison with a null
is neither true nor false. An expression is worked out as it is read, as a `Job`, so no tree is kept.
"""

import math
import operator
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from sttpwire import limits
from sttpwire.errors import SttpError, quoted
from sttpwire.jobs import STEP_ITEMS, Job, in_steps
from sttpwire.metadata import guid_in
from sttpwire.values import Ints, Mask

_TOKEN = re.compile(
    r"""\s*+(?:
        '(?P<text>(?:[^']++|'')*+)' | "(?P<guid>[^"]*+)" | \{(?P<braced>[^{}]*+)\} | \[(?P<name>[^\]]*+)\]
        | (?P<word>[\w.+:-]++) | (?P<sign><=|>=|<>|!=|==|&&|\|\||[=<>(),;!]|\Z)
    )""",
    re.VERBOSE,
)
_FILTER = re.compile(r"\s*+FILTER\s", re.IGNORECASE)
_PATTERN_PART = re.compile(r"\[(.)\]|(.)", re.DOTALL)
_ORDERS = {"<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge}
_SYNONYMS = {"==": "=", "!=": "<>", "&&": "AND", "||": "OR", "!": "NOT"}
_NUMERIC = {"accessid", "framespersecond", "phasorsourceindex", "sourceindex", "basekv", "longitude", "latitude"}
_BOOLEAN = {"enabled", "internal", "isconcentrator"}
_GUIDS = {"signalid", "uniqueid"}
_LOOKED_UP = "signalid", "id", "pointtag"

_Key = str | float


class Column:
    """A column's distinct values, as they are compared. `codes` (rows,) has each row's place there, or -1 for null."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.places: dict[_Key, int] = {}
        self.codes: Ints = np.zeros(0, np.int64)

    def fill(self, cells: Sequence[str]) -> Job[None]:
        places, codes = self.places, np.zeros(len(cells), np.int64)
        for step in in_steps(range(len(cells))):
            texts = [cells[row] for row in step]
            codes[step[0] : step[-1] + 1] = [places.setdefault(self.key(t), len(places)) if t else -1 for t in texts]
            yield
        self.codes = codes

    def key(self, text: str) -> _Key:
        folded = text.casefold()
        if self._name in _GUIDS:
            return guid_in(folded) or folded
        if self._name in _BOOLEAN:
            return {"1": "true", "0": "false"}.get(folded, folded)
        if self._name not in _NUMERIC:
            return folded
        try:
            if math.isfinite(number := float(text)):
                return number
        except ValueError:
            pass
        raise SttpError(f"{quoted(text)} is compared with a column of numbers")

    def rows_with(self, places: Iterable[int]) -> Mask:
        chosen = np.zeros(len(self.places) + 1, bool)  # the last is for null
        chosen[list(places)] = True
        return chosen[self.codes]


class Table:
    """`cells` gives, by name, a function for each column's texts. A column is indexed when it is first used."""

    def __init__(self, name: str, size: int, cells: Mapping[str, Callable[[], Sequence[str]]]) -> None:
        self.name, self.size = name, size
        self._names = list(cells)
        self._cells = {column.casefold(): texts for column, texts in cells.items()}
        self._columns: dict[str, Column] = {}

    def column(self, name: str) -> Job[Column]:
        folded = name.casefold()
        if folded not in self._cells:
            raise SttpError(f"{self.name} has no column {quoted(name)}; it has {', '.join(self._names)}")
        if folded not in self._columns:
            column = Column(folded)
            yield from column.fill(self._cells[folded]())
            self._columns[folded] = column
        return self._columns[folded]


def select(expression: str, tables: Sequence[Table]) -> Job[dict[str, Ints]]:
    """The chosen rows of each table that is named, in ascending order. Raises SttpError.

    GUIDs, keys and tags are of the first table. One that it lacks is passed over, as it may be of a PMU that is down.
    """
    try:
        if len(expression) > limits.EXPRESSION_CHARACTERS:
            raise SttpError(f"it is longer than the limit of {limits.EXPRESSION_CHARACTERS:,} characters")
        chosen = yield from _Evaluator(expression, tables).items()
    except SttpError as error:
        raise SttpError(f"the filter expression cannot be used: {error}") from None
    return {name: np.flatnonzero(rows) for name, rows in chosen.items()}


class _Truth(NamedTuple):
    """(rows,) where something holds, and where it does not. With a null, it does neither."""

    yes: Mask
    no: Mask

    def negated(self) -> "_Truth":
        return _Truth(self.no, self.yes)


class _Evaluator:
    def __init__(self, expression: str, tables: Sequence[Table]) -> None:
        self._expression = expression
        self._tables = tables
        self._table = tables[0]
        self._position = 0  # after the current token
        self._kind = self._text = self._keyword = ""
        self._terms = self._scans = self._listed = 0

    def items(self) -> Job[dict[str, Mask]]:
        expression, first = self._expression, self._tables[0]
        chosen: dict[str, Mask] = {}
        named: list[str] = []
        while self._position < len(expression):
            if match := _FILTER.match(expression, self._position):
                self._position = match.end()
                rows = yield from self._statement()
                chosen[self._table.name] = rows | chosen.get(self._table.name, False)
                continue
            end = expression.find(";", self._position)
            end = len(expression) if end < 0 else end
            named.append(expression[self._position : end].strip().strip("'\""))
            self._position = end + 1
            yield from self._count_listed()
        if any(named):
            rows = yield from self._named(first, named)
            chosen[first.name] = rows | chosen.get(first.name, False)
        return chosen

    def _named(self, table: Table, names: list[str]) -> Job[Mask]:
        rows = np.zeros(table.size, bool)
        for heading in _LOOKED_UP:
            column = yield from table.column(heading)
            places, unknown = [], []
            for step in in_steps(names):
                for name in step:
                    if (place := column.places.get(column.key(name))) is None:
                        unknown.append(name)
                    else:
                        places.append(place)
                yield
            rows |= column.rows_with(places)
            if not (names := unknown):
                break
        for name in names:
            if " " in name:
                raise SttpError(f"{quoted(name)} is no GUID, key or tag, and does not start with FILTER")
        return rows

    # Tokens.

    def _advance(self) -> str:
        """Returns the text of the token that it leaves."""
        match = _TOKEN.match(self._expression, self._position)
        if match is None:
            rest = self._expression[self._position :].lstrip()[:80].strip()
            raise SttpError(f"it cannot be read from {quoted(rest)}" + ", as a quote is not closed" * (rest[:1] == "'"))
        left, self._position = self._text, match.end()
        self._kind = match.lastgroup or ""
        self._text = match[self._kind].replace("''", "'")
        keyword = self._text.upper() if self._kind in ("word", "sign") else "a value"
        self._keyword = _SYNONYMS.get(keyword, keyword)
        return left

    def _takes(self, keyword: str) -> bool:
        if is_there := self._keyword == keyword:
            self._advance()
        return is_there

    def _expect(self, keyword: str) -> None:
        if not self._takes(keyword):
            raise self._unexpected(keyword)

    def _operand(self, wanted: str) -> str:
        if self._kind == "sign":
            raise self._unexpected(wanted)
        return self._advance()

    def _unexpected(self, wanted: str) -> SttpError:
        return SttpError(f"it has {quoted(self._text) if self._keyword else 'its end'} where {wanted} should be")

    # The grammar.

    def _statement(self) -> Job[Mask]:
        self._count_term()
        self._advance()
        top = None
        if self._takes("TOP"):
            if not (self._text.isascii() and self._text.isdigit() and len(self._text) < 12):
                raise self._unexpected("a number")
            top = int(self._advance())
        name = self._operand("a table")
        table = next((table for table in self._tables if table.name.casefold() == name.casefold()), None)
        if table is None:
            raise SttpError(f"there is no table {quoted(name)}; use {' or '.join(t.name for t in self._tables)}")
        self._table = table
        rows = np.ones(table.size, bool)
        if self._takes("WHERE"):
            rows = (yield from self._either(0)).yes
        order = np.flatnonzero(rows)
        if self._takes("ORDER"):
            order = yield from self._sorted(order)
        if self._keyword not in (";", ""):
            raise self._unexpected("AND, OR or the end")
        rows = np.zeros(table.size, bool)
        rows[order[:top]] = True
        yield
        return rows

    def _sorted(self, rows: Ints) -> Job[Ints]:
        self._expect("BY")
        keys: list[Ints] = []
        while not keys or self._takes(","):
            self._count_term()
            column = yield from self._table.column(self._operand("a column"))
            self._count_scans(self._table.size)
            ranks = np.full(len(column.places) + 1, -1)
            ranks[[column.places[key] for key in sorted(column.places)]] = np.arange(len(column.places))
            is_descending = not self._takes("ASC") and self._takes("DESC")
            keys.append(ranks[column.codes[rows]] * (-1 if is_descending else 1))
            yield
        for key in reversed(range(len(keys))):
            order = keys[key].argsort(kind="stable")
            rows, keys = rows[order], [earlier[order] for earlier in keys[:key]]
            yield
        return rows

    def _either(self, depth: int) -> Job[_Truth]:
        yes, no = yield from self._both(depth)
        while self._takes("OR"):
            other = yield from self._both(depth)
            yes, no = yes | other.yes, no & other.no
        return _Truth(yes, no)

    def _both(self, depth: int) -> Job[_Truth]:
        yes, no = yield from self._term(depth)
        while self._takes("AND"):
            other = yield from self._term(depth)
            yes, no = yes & other.yes, no | other.no
        return _Truth(yes, no)

    def _term(self, depth: int) -> Job[_Truth]:
        if depth > limits.EXPRESSION_DEPTH:
            raise SttpError(f"it is nested past the limit of {limits.EXPRESSION_DEPTH}")
        if self._takes("NOT"):
            return (yield from self._term(depth + 1)).negated()
        if self._takes("("):
            truth = yield from self._either(depth + 1)
            self._expect(")")
            return truth
        self._count_term()
        yield
        if self._keyword in ("TRUE", "FALSE"):
            yes = np.full(self._table.size, self._advance().upper() == "TRUE")
            return _Truth(yes, ~yes)
        name = self._column_name()
        column = yield from self._table.column(name)
        if self._takes("IS"):
            is_negated = self._takes("NOT")
            self._expect("NULL")
            truth = _Truth(column.codes < 0, column.codes >= 0)
        else:
            is_negated = self._takes("NOT") or self._keyword == "<>"
            yes = column.rows_with((yield from self._passing(name, column)))
            truth = _Truth(yes, ~yes & (column.codes >= 0))
        return truth.negated() if is_negated else truth

    def _column_name(self) -> str:
        """GPA's examples turn a GUID into text with Convert, which changes nothing here."""
        name = self._operand("a column")
        if name.upper() == "CONVERT" and self._takes("("):
            name = self._operand("a column")
            self._expect(",")
            self._operand("a type")
            self._expect(")")
        return name

    def _passing(self, name: str, column: Column) -> Job[list[int]]:
        """The places of the column's values that pass a test."""
        if order := _ORDERS.get(self._keyword):
            self._advance()
            limit = column.key(self._operand("a value"))
            return (yield from self._scan(column, lambda key: order(key, limit)))
        if self._takes("LIKE"):
            parts = _pattern_parts(self._operand("a pattern").casefold())
            return (yield from self._scan(column, lambda key: _is_like(str(key), parts)))
        if self._takes("IN"):
            self._expect("(")
            keys: list[_Key] = []
            while not keys or self._takes(","):
                keys.append(column.key(self._operand("a value")))
                yield from self._count_listed()
            self._expect(")")
        elif self._takes("=") or self._takes("<>"):
            keys = [column.key(self._operand("a value"))]
        elif name.casefold() in _BOOLEAN:
            keys = ["true"]
        else:
            raise self._unexpected("a comparison")
        return [column.places[key] for key in keys if key in column.places]

    def _scan(self, column: Column, passes: Callable[[_Key], bool]) -> Job[list[int]]:
        self._count_scans(len(column.places))
        places = []
        for step in in_steps(list(column.places)):
            places += [column.places[key] for key in step if passes(key)]
            yield
        return places

    # The limits.

    def _count_term(self) -> None:
        self._terms += 1
        if self._terms > limits.EXPRESSION_TERMS:
            raise SttpError(f"it has more than the limit of {limits.EXPRESSION_TERMS:,} comparisons; use IN")

    def _count_scans(self, count: int) -> None:
        self._scans += count
        if self._scans > limits.EXPRESSION_SCANS:
            raise SttpError(f"it would compare more than the limit of {limits.EXPRESSION_SCANS:,} values; use IN")

    def _count_listed(self) -> Job[None]:
        self._listed += 1
        if self._listed > limits.SIGNALS:
            raise SttpError(f"it lists more than the limit of {limits.SIGNALS:,} signals")
        if not self._listed % STEP_ITEMS:
            yield


def _pattern_parts(pattern: str) -> list[str]:
    """The plain texts between its wildcards. A character in brackets is plain."""
    if len(pattern) > limits.PATTERN_CHARACTERS:
        raise SttpError(f"a pattern is longer than the limit of {limits.PATTERN_CHARACTERS:,} characters")
    parts = [""]
    for plain, other in _PATTERN_PART.findall(pattern):
        if other not in ("%", "*"):
            parts[-1] += plain or other
        elif parts[-1] or len(parts) == 1:
            parts.append("")
    return parts


def _is_like(text: str, parts: list[str]) -> bool:
    """With no backtracking, so that no pattern is slow."""
    if len(parts) == 1:
        return text == parts[0]
    position, end = len(parts[0]), len(text) - len(parts[-1])
    if position > end or not (text.startswith(parts[0]) and text.endswith(parts[-1])):
        return False
    for number in range(1, len(parts) - 1):
        position = text.find(parts[number], position, end)
        if position < 0:
            return False
        position += len(parts[number])
    return True
