"""What each column measures, and which columns make a phasor."""

import re
from collections import defaultdict
from dataclasses import dataclass, replace

import numpy as np

from pdc_filter.archive.formats.table.cells import is_marker, quoted
from pdc_filter.archive.formats.table.detect.names import Meaning
from pdc_filter.archive.formats.table.options import selects
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

PARTS = ("magnitude", "angle", "real", "imaginary")
MEASURED = (*PARTS, "frequency", "rocof")
STATUSES = ("stat", "valid", "invalid")
_OTHER_HALF = {"magnitude": "angle", "real": "imaginary"}


@dataclass(eq=False)
class Field:
    """One column of one terminal, while the table is being worked out.

    Attributes:
        texts, values, seconds: its sample (rows,), as cells, as numbers, and the time of each.
        scope: only fields of one scope can belong together: the terminal; or, where each row is a signal,
            -1 for the values and -2 - terminal for the columns beside them.
        given: its role comes from the user or from our own header, not from a guess.
        pmu_name: its PMU, where the header says so in as many words.
    """

    terminal: int
    column: int
    name: str
    meaning: Meaning
    texts: list[str]
    values: Floats
    seconds: Floats
    scope: int = 0
    given: bool = False
    pmu_name: str | None = None
    partner: "Field | None" = None

    @property
    def role(self) -> str:
        return self.meaning.role

    @property
    def known(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    def become(self, role: str, stem: tuple[str, ...] | None = None, quantity: str | None = None) -> None:
        stem, quantity = self.meaning.stem if stem is None else stem, quantity or self.meaning.quantity
        self.meaning = replace(self.meaning, role=role, stem=stem, quantity=quantity)

    def wraps(self, turn: float) -> bool:
        """Whether it stays within one turn and jumps by a whole turn somewhere."""
        known = self.known
        if len(known) < 2 or np.ptp(known) > turn * 1.001:
            return False
        half_turns = np.array([known.min(), known.max()]) / (turn / 2)
        at_the_ends = np.allclose(half_turns, (-1, 1), atol=0.1) or np.allclose(half_turns, (0, 2), atol=0.1)
        return bool(at_the_ends and (abs(np.diff(known)) > 0.9 * turn).any())


def apply_given_roles(fields: list[Field], roles: tuple[tuple[str, str], ...], column_names: list[str]) -> None:
    for pattern, role in roles:
        chosen = [
            f for f in fields if any(selects(pattern, name, f.column) for name in (f.name, column_names[f.column]))
        ]
        if not chosen:
            known = ", ".join(quoted(field.name) for field in fields[:5])
            raise PdcFilterError(f"--column {quoted(pattern)} matches no column of values; they start {known}")
        quantity, _, part = role.rpartition("-")
        for field in chosen:
            field.given = True
            if role == "frequency-mhz":
                field.meaning = replace(field.meaning, role="frequency", unit="mhz")
            else:
                field.become(part, field.meaning.stem or field.meaning.words, quantity)


def _swap_word(field: Field, old: str, new: str) -> tuple[str, ...]:
    return tuple(new if word == old else word for word in field.meaning.words)


def _settle_short_names(fields: list[Field]) -> None:
    """Im is a current's magnitude or an imaginary part, Vr phase R or a real part, and Va phase A or an angle."""
    guessed = [field for field in fields if not field.given]
    by_words = {(field.scope, field.meaning.words): field for field in guessed}
    reals = {(field.scope, field.meaning.stem) for field in fields if field.role == "real"}
    for field in guessed:
        if field.role == "imaginary" and "im" in field.meaning.words and (field.scope, field.meaning.stem) not in reals:
            field.become("magnitude", _swap_word(field, "im", "i"), "current")
        for letter, quantity in (("v", "voltage"), ("i", "current")):
            real = by_words.get((field.scope, _swap_word(field, f"{letter}i", f"{letter}r")))
            if real is not None and real is not field and real.role == "phasor":
                real.become("real", real.meaning.words, quantity)
                field.become("imaginary", real.meaning.words, quantity)
    magnitudes = {(field.scope, field.meaning.stem) for field in fields if field.role == "magnitude"}
    for field in guessed:
        if field.role == "short-angle":
            if (field.scope, field.meaning.stem) in magnitudes:
                field.become("angle")
            elif field.meaning.unit_kind in ("deg", "rad"):
                field.become("angle", field.meaning.words)
            else:
                field.become("phasor" if field.meaning.quantity else "", field.meaning.words)


def _holds_words(field: Field) -> bool:
    words = sum(not is_marker(text) and not re.search(r"\d", text) for text in field.texts[:200])
    return not len(field.known) and words > 0


def _settle_by_values(fields: list[Field]) -> None:
    """A voltage or current that names no part is a magnitude if it behaves like one."""
    angles = {(field.scope, field.meaning.stem) for field in fields if field.role == "angle"}
    for field in fields:
        known = field.known
        if field.given:
            continue
        if (field.role in MEASURED and _holds_words(field)) or (field.role in STATUSES and (known % 1).any()):
            field.become("other")
        elif field.role in ("", "phasor") and len(known):
            counts = np.isin(known, (0, 1)).all() or (len(known) > 2 and (np.diff(known) == 1).all())
            positive = (known >= 0).mean() > 0.5 and not ((known < 0) & (known > -999)).any()
            if field.meaning.stem and (field.scope, field.meaning.stem) in angles and positive:
                field.become("magnitude")
            elif field.role == "phasor" and not counts:
                wraps = field.wraps(360) or field.wraps(2 * np.pi)
                field.become("angle" if wraps else "magnitude" if positive else "")


def _settle_maker_codes(fields: list[Field]) -> None:
    """openPDC ends the tag of a frequency with three letters for the maker and F, and of a ROCOF with those and DF."""
    for field in fields:
        words = field.meaning.words
        if field.given or not re.search(r":[A-Za-z]{3}[Dd]?[Ff]$", field.name):
            continue
        if field.role == "rocof":
            field.become("rocof", field.meaning.stem[:-1])
        elif not field.role and len(field.known) and 49 < np.median(field.known) < 61:
            field.become("frequency", words[:-1])


def _settle_unnamed(fields: list[Field]) -> None:
    """Where no name says anything, many columns that fill one circle and never leave it can only be angles."""
    unknown = [field for field in fields if field.role in ("", "phasor") and len(field.known)]
    if len(unknown) < 8 or any(field.role in PARTS for field in fields):
        return
    middles = np.array([np.median(field.known) for field in unknown])
    largest = max(abs(field.known).max() for field in unknown)
    half_turn = np.pi if largest < 3.1416 else 180.0
    to_both_ends = len(unknown) >= 24 and min(middles.max(), -middles.min()) > 0.9 * half_turn
    circular = to_both_ends or any(field.wraps(2 * half_turn) for field in unknown)
    if circular and largest <= half_turn * 1.0001 and (middles < 0).mean() > 0.3:
        for field in unknown:
            field.become("angle")


def _join(first: Field, second: Field) -> None:
    first.partner, second.partner = second, first
    quantity = first.meaning.quantity or second.meaning.quantity
    first.become(first.role, quantity=quantity)
    second.become(second.role, quantity=quantity)


def _may_join(first: Field, second: Field) -> bool:
    """Whether neighbours whose stems differ are still halves of one phasor."""
    one, other = first.meaning, second.meaning
    if first.partner or second.partner or first.scope != second.scope or _OTHER_HALF.get(one.role) != other.role:
        return False
    if first.pmu_name is not None or (one.quantity and other.quantity and one.quantity != other.quantity):
        return False
    numbered = [[word for word in stem if word[-1].isdigit()] for stem in (one.stem, other.stem)]
    alike = set(other.stem) <= set(one.stem) or (one.stem[-1:] == other.stem[-1:] and numbered[0] == numbered[1])
    bare = all(word.isdigit() or word == "phase" for word in other.stem)  # "V2" beside "theta2"
    alike |= bare and re.findall(r"\d+", " ".join(one.stem)) == re.findall(r"\d+", " ".join(other.stem))
    return alike or (first.given and second.given)


def _pair(fields: list[Field]) -> None:
    waiting: dict[tuple[object, ...], list[Field]] = defaultdict(list)
    for field in fields:
        if field.role in _OTHER_HALF.values():
            waiting[field.scope, field.role, field.meaning.stem].append(field)
    for field in fields:
        halves = waiting.get((field.scope, _OTHER_HALF.get(field.role), field.meaning.stem), [])
        half = next(
            (h for h in halves if h.meaning.quantity in ("", field.meaning.quantity or h.meaning.quantity)), None
        )
        if half is not None:
            halves.remove(half)
            _join(field, half)
    for step in (1, -1):
        for first, second in zip(fields[::step], fields[::step][1:], strict=False):
            if _may_join(first, second):
                _join(first, second)


def settle_roles(fields: list[Field]) -> list[Field]:
    """Settle every role and partner in place, and return the measured fields.

    Raises:
        PdcFilterError: there are none, or a real or imaginary part has no other half.
    """
    _settle_short_names(fields)
    _settle_maker_codes(fields)
    _settle_by_values(fields)
    _settle_unnamed(fields)
    _pair(fields)
    for field in fields:
        if field.role in ("real", "imaginary") and field.partner is None:
            if field.given or field.meaning.quantity:
                raise PdcFilterError(
                    f"{quoted(field.name)} is a {field.role} part with no other half; "
                    f"name both with --column, as real and imaginary, or give --column '#{field.column + 1}=other'"
                )
            field.become("other")
    measured = [field for field in fields if field.role in MEASURED]
    if not measured:
        numeric = next((field for field in fields if len(field.known)), None)
        if numeric is None:
            raise PdcFilterError("it has no columns of numbers besides the time; check --separator and --decimal")
        label = f"#{numeric.column + 1}" if all(f.scope == f.terminal for f in fields) else numeric.name
        raise PdcFilterError(
            f"no column name, such as {quoted(numeric.name)}, says what it measures; give each a role, as in "
            f"--column '{label}=voltage-magnitude' or --column '*=angle'"
        )
    return measured
