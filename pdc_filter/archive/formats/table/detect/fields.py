"""What each column measures."""

import dataclasses
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace

import numpy as np

from pdc_filter.archive.formats.table.cells import is_marker, quoted, split_unit
from pdc_filter.archive.formats.table.detect.dialects import LONGEST_HEADING, Dialect, Signal
from pdc_filter.archive.formats.table.detect.names import Meaning
from pdc_filter.archive.formats.table.options import selects
from pdc_filter.archive.formats.table.units import MILLIHERTZ, unit_of
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

PARTS = ("magnitude", "angle", "real", "imaginary")
MEASURED = (*PARTS, "frequency", "rocof")
STATUSES = ("stat", "valid", "invalid")


@dataclass(eq=False)
class Field:
    """One column of one terminal, while the table is being worked out.

    Attributes:
        texts, values, seconds: its sample (rows,), as cells, as numbers, and the time of each.
        scope: only fields of one scope can belong together: the terminal; or, where each row is a signal,
            -1 for the values and -2 - terminal for the columns beside them.
        origin: whence its role comes: "guess", "dialect" or "user".
        device, phasor: as a dialect's `Signal` says, or None.
        spelling: how a dialect spells its values: the `status`, the `angle_unit`, or "".
        seen: how often each cell of a status occurs.
    """

    terminal: int
    column: int
    name: str
    meaning: Meaning
    texts: list[str]
    values: Floats
    seconds: Floats
    scope: int = 0
    origin: str = "guess"
    device: str | None = None
    phasor: str | None = None
    spelling: str = ""
    partner: "Field | None" = None
    seen: Counter[str] = dataclasses.field(default_factory=Counter)

    @property
    def given(self) -> bool:
        return self.origin != "guess"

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
        if len(known) < 2 or not 0.9 * turn < known.max() - known.min() <= turn * 1.001:
            return False
        half_turns = np.array([known.min(), known.max()]) / (turn / 2)
        at_the_ends = np.allclose(half_turns, (-1, 1), atol=0.1) or np.allclose(half_turns, (0, 2), atol=0.1)
        return bool(at_the_ends and (abs(np.diff(known)) > 0.9 * turn).any())


def _is_contradicted(field: Field, role: str) -> bool:
    """Whether the values show that the name only happens to look like one of a dialect, as AMPS does like ABBS."""
    if role == "stat":
        return bool((field.known % 1).any())
    return role in MEASURED and _holds_words(field)


def apply_dialect(fields: list[Field], dialect: Dialect, signals: list[Signal | None]) -> None:
    devices = {signal.device for signal in signals if signal}
    for field, signal in zip(fields, signals, strict=True):
        if signal is None or _is_contradicted(field, signal.role):
            tag = re.sub(r"^\[\d+\]\s*", "", field.name[:LONGEST_HEADING])
            starts = ["", *(tag[: end.start()] for end in re.finditer(r"[\W_]", tag))]
            field.device = next((start for start in reversed(starts) if start in devices), None)
            continue
        role, meaning = signal.role, field.meaning
        if role == "rocof" and not dialect.in_full and len(field.known) and 45 < np.median(field.known) < 65:
            role = "frequency"  # the maker's letters end in D
        stated = unit_of(signal.unit) or meaning.unit
        if any(split_unit(text)[1] for text in field.texts[:1]):
            stated = meaning.unit
        quantity = signal.quantity or meaning.quantity * (role == "magnitude")
        words = () if role == "frequency" and signal.device else meaning.words  # a station may be called Delta
        field.meaning = Meaning(role, quantity, stated, meaning.stem, words)
        field.origin, field.device, field.phasor = "dialect", signal.device, signal.phasor
        field.spelling = {"stat": dialect.status, "angle": dialect.angle_unit}.get(role, "")


def apply_given_roles(fields: list[Field], roles: tuple[tuple[str, str], ...], column_names: list[str]) -> None:
    by_name: dict[str, list[Field]] = defaultdict(list)
    for field in fields if roles else ():
        for name in {field.name.casefold(), column_names[field.column].casefold(), f"#{field.column + 1}"}:
            by_name[name].append(field)
    for pattern, role in roles:
        chosen = by_name.get(pattern.strip().casefold(), [])
        if "*" in pattern or "?" in pattern:
            chosen = [f for f in fields if any(selects(pattern, n, f.column) for n in (f.name, column_names[f.column]))]
        if not chosen:
            known = ", ".join(quoted(field.name) for field in fields[:5])
            raise PdcFilterError(f"--column {quoted(pattern)} matches no column of values; they start {known}")
        quantity, _, part = role.rpartition("-")
        for field in chosen:
            field.origin, field.phasor = "user", None
            if role == "frequency-mhz":
                field.meaning = replace(field.meaning, role="frequency", unit=MILLIHERTZ)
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
            elif field.meaning.unit.kind in ("deg", "rad"):
                field.become("angle", field.meaning.words)
            else:
                field.become("phasor" if field.meaning.quantity else "", field.meaning.words)


def _holds_words(field: Field) -> bool:
    return not len(field.known) and any(
        not is_marker(text) and not re.search(r"\d", text) for text in field.texts[:200]
    )


def _role_by_values(field: Field, has_angle: bool, has_phasors: bool) -> str:
    """The role of a column of numbers whose name gives no part. It is a magnitude if it behaves like one."""
    known = field.known
    positive = (known >= 0).mean() > 0.5 and not ((known < 0) & (known > -999)).any()
    if has_angle and positive:
        return "magnitude"
    counts = np.isin(known, (0, 1)).all() or (len(known) > 2 and (np.diff(known) == 1).all())
    is_setting = has_phasors and np.ptp(known) == 0 and known[0] % 1 == 0  # such as an ID or a nominal voltage
    if field.role != "phasor" or counts or is_setting:
        return field.role
    if field.wraps(360) or field.wraps(2 * np.pi):
        return "angle"
    return "magnitude" if positive else ""


def _settle_by_values(fields: list[Field]) -> None:
    angles = {(field.scope, field.meaning.stem) for field in fields if field.role == "angle" and field.meaning.stem}
    has_phasors = any(field.role == "magnitude" for field in fields)
    for field in fields:
        if field.given:
            continue
        if (field.role in MEASURED and _holds_words(field)) or (field.role in STATUSES and (field.known % 1).any()):
            field.become("other")
        elif field.role in ("", "phasor") and len(field.known):
            field.become(_role_by_values(field, (field.scope, field.meaning.stem) in angles, has_phasors))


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


def settle_roles(fields: list[Field]) -> None:
    """Settle, in place, the roles that a name alone leaves open."""
    _settle_short_names(fields)
    _settle_by_values(fields)
    _settle_unnamed(fields)
