"""What each column measures."""

import dataclasses
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from pdc_filter.archive.interpret.dialects import LONGEST_HEADING, Dialect, Signal
from pdc_filter.archive.interpret.fillers import is_sentinel
from pdc_filter.archive.interpret.names import Meaning
from pdc_filter.archive.interpret.units import MILLIHERTZ, unit_of
from pdc_filter.archive.labels import quoted, selects
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Floats, Kind

PARTS = ("magnitude", "angle", "real", "imaginary")
MEASURED = (*PARTS, "frequency", "rocof")
STATUSES = ("stat", "valid", "invalid")
_KINDS = {"frequency": Kind.FREQ, "rocof": Kind.DFREQ}


class Spread(NamedTuple):
    """The least and the greatest of some values, and the largest step from one to the next."""

    low: float
    high: float
    jump: float


@dataclass(eq=False)
class Field:
    """One column of one terminal, or one analog channel, while the file is being worked out.

    Attributes:
        values, seconds: (rows,) its first numbers, in the file's own unit, and the time of each.
        scope: only fields of one scope can belong together: the terminal, or the station; or, where each row is a
            signal, -1 for the values and -2 - terminal for the columns beside them.
        origin: whence its role comes: "guess"; "format" or "dialect", which state it; or "user".
        device, phasor: as a dialect's `Signal` says, or None.
        spelling: how a dialect spells its values: the `status`, the `angle_unit`, or "".
        is_in_order: its format lists phasors in order, so its place pairs it, whatever its name.
        may_pass_a_turn: its format allows it, as an angle in radians, not to be wrapped.
        surveyed: its spread and its typical value, where the whole file has been read for them.
        texts, seen: in a table, its first cells, and how often each cell of a status occurs.
        holds_words, has_unit_in_cells: what those cells show.
    """

    terminal: int
    column: int
    name: str
    meaning: Meaning
    values: Floats
    seconds: Floats
    scope: int = 0
    origin: str = "guess"
    device: str | None = None
    phasor: str | None = None
    spelling: str = ""
    partner: "Field | None" = None
    is_in_order: bool = False
    may_pass_a_turn: bool = False
    surveyed: tuple[Spread, float] | None = None
    texts: list[str] = dataclasses.field(default_factory=list)
    seen: Counter[str] = dataclasses.field(default_factory=Counter)
    holds_words: bool = False
    has_unit_in_cells: bool = False

    @property
    def given(self) -> bool:
        return self.origin != "guess"

    @property
    def role(self) -> str:
        return self.meaning.role

    @property
    def known(self) -> Floats:
        return self.values[np.isfinite(self.values)]

    @property
    def spread(self) -> Spread:
        if self.surveyed:
            return self.surveyed[0]
        known = self.known
        return Spread(known.min(), known.max(), abs(np.diff(known)).max(initial=0)) if len(known) else Spread(0, 0, 0)

    @property
    def reach(self) -> float:
        low, high, _ = self.spread
        return max(-low, high)

    @property
    def typical(self) -> float:
        """The median of the values that are not 0, or else 0."""
        if self.surveyed:
            return self.surveyed[1]
        known = self.known
        return float(np.median(known[known != 0])) if known.any() else 0.0

    def option(self, role: str) -> str:
        """The option by which the user would give it this role."""
        return f"--column '#{self.column + 1}={role}'"

    def become(self, role: str, stem: tuple[str, ...] | None = None, quantity: str | None = None) -> None:
        stem, quantity = self.meaning.stem if stem is None else stem, quantity or self.meaning.quantity
        self.meaning = replace(self.meaning, role=role, stem=stem, quantity=quantity)

    def wraps(self, turn: float) -> bool:
        """Whether it stays within one turn and jumps by a whole turn somewhere."""
        low, high, jump = self.spread
        if jump <= 0.9 * turn or high - low > turn * 1.001:
            return False
        half_turns = np.array([low, high]) / (turn / 2)
        return np.allclose(half_turns, (-1, 1), atol=0.1) or np.allclose(half_turns, (0, 2), atol=0.1)


def _is_contradicted(field: Field, role: str) -> bool:
    """Whether the values show that the name only happens to look like one of a dialect, as AMPS does like ABBS."""
    if role == "stat":
        return bool((field.known % 1).any())
    return role in MEASURED and field.holds_words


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
        stated = meaning.unit if field.has_unit_in_cells else unit_of(signal.unit) or meaning.unit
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
        if (field.role in MEASURED and field.holds_words) or (field.role in STATUSES and (field.known % 1).any()):
            field.become("other")
        elif field.role in ("", "phasor") and len(field.known):
            field.become(_role_by_values(field, (field.scope, field.meaning.stem) in angles, has_phasors))


def set_waveforms_aside(fields: list[Field]) -> None:
    """A magnitude is never negative. What swings about zero in volts or amperes is a waveform, or no phasor at all."""
    for field in fields:
        if field.role == "magnitude" and not field.given and field.spread.low < 0:
            values = field.known[~is_sentinel(field.known)]
            crossings = np.count_nonzero(np.diff(values < -0.1 * abs(values).max(initial=0)))
            if crossings >= 4 and (values < 0).mean() > 0.2 and not (field.wraps(360) or field.wraps(2 * np.pi)):
                field.become("other")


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
    set_waveforms_aside(fields)


def channels_of(measured: list[Field], pmus: list[int], rate: float, nominal_hz: float) -> Channels:
    """A rectangular phasor's real part stands for its magnitude, and its imaginary part for its angle."""

    def kind(field: Field) -> int:
        phasor = Kind.V_MAG if field.role in ("magnitude", "real") else Kind.V_ANGLE
        return _KINDS.get(field.role, phasor + (field.meaning.quantity == "current"))

    number = {field: index for index, field in enumerate(measured)}
    partners = [number[field.partner] if field.partner else -1 for field in measured]
    return Channels(np.array(list(map(kind, measured))), np.array(pmus), np.array(partners), rate, nominal_hz)
