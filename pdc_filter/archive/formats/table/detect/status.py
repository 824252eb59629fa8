"""How a status column spells its values, and which columns it speaks for.

A status that is all zeros for the first hour shows neither. So these rules look at every value in the file.
"""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np

from pdc_filter.archive.formats.table.cells import is_marker
from pdc_filter.archive.formats.table.detect.pmus import by_position, named_by
from pdc_filter.archive.formats.table.grid import NO_SLOT
from pdc_filter.archive.formats.table.read.placing import Placed
from pdc_filter.archive.formats.table.status import NO, YES, StatusStyle, bare_digits, word_of
from pdc_filter.archive.interpret.fields import STATUSES, Field
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

_TRIGGER, _TRIGGER_REASON = 0x0800, 0x000F
_WHOLE_ROW = frozenset({"pmu", "pdc", "device", "frame", "row", "value", "crc"})
_MOST_VALUES = 1000  # a status has a few dozen at most


def count_values(fields: list[Field], blocks: Iterable[Placed]) -> None:
    """Set `Field.seen` of every status. `blocks` are read only if the first rows leave some status open."""
    statuses = [field for field in fields if field.role in STATUSES]
    for status in statuses:
        status.seen = Counter(status.texts)
    unsettled = [
        status
        for status in statuses
        if not status.spelling and all(re.fullmatch(r"\d{1,4}", text) or is_marker(text) for text in status.seen)
    ]
    if not unsettled:
        return
    columns = sorted({status.column for status in unsettled})
    by_cell = {(status.terminal, columns.index(status.column)): status for status in unsettled}
    for status in unsettled:
        status.seen = Counter()
    for placed in blocks:
        is_wanted = np.isin(placed.terminals, [status.terminal for status in unsettled])
        rows = np.flatnonzero(is_wanted & (placed.slots != NO_SLOT))
        texts, which = placed.block.cells(rows, columns).distinct()
        cells = placed.terminals[rows, None] * len(columns) + np.arange(len(columns))
        keys, counts = np.unique(cells * len(texts) + which, return_counts=True)
        for key, count in zip(keys.tolist(), counts.tolist(), strict=True):
            cell, text = divmod(key, len(texts))
            found = by_cell.get(divmod(cell, len(columns)))
            if found is not None and len(found.seen) < _MOST_VALUES:
                found.seen[texts[text]] += count


def _could_be_stat(cells: set[str], base: int) -> bool:
    """A device gives the reason for a trigger only with the trigger bit. A misread word nearly always breaks that."""
    words = [int(text, base) & 0xFFFF for text in cells]
    return all(word & _TRIGGER or not word & _TRIGGER_REASON for word in words)


def _base(field: Field, cells: set[str], option: str | None) -> int:
    """Raises: PdcFilterError: the words are all digits, and the base decides which rows they flag."""
    named = next((word for word in field.meaning.words if word in ("hex", "dec")), "")
    if said := option or named or field.spelling:
        return 16 if said == "hex" else 10
    if any(re.fullmatch(r"0x\w+|0\d{3}|(?=.*[a-f])(?=.*\d|.{4})[\da-f]{2,6}h?", text) for text in cells):
        return 16
    numbers = {text for text in cells if re.fullmatch(r"\d+", text, re.ASCII)}
    if any(len(text) > 4 for text in numbers):
        return 10
    is_hex, is_decimal = _could_be_stat(numbers, 16), _could_be_stat(numbers, 10)
    if is_hex != is_decimal:
        return 16 if is_hex else 10
    if flagging := [text for text in numbers if int(text) >= 4000]:
        raise PdcFilterError(
            f"the status {quoted(min(flagging))} in {quoted(field.name)} may be hexadecimal; "
            "give --status-base hex or dec"
        )
    return 10


def _kind(field: Field, cells: Counter[str]) -> str:
    """Raises: PdcFilterError: the column is two-valued, and which value is good is in doubt."""
    words, values = set(field.meaning.words), set(cells)
    two_valued = len(values) > 1 and values <= {"0", "1", *YES, *NO} and values != {"0", "*"}
    # The standard's own "data valid" bit is 0 for valid data.
    inverted = field.role == "valid" and 2 * cells["0"] > cells.total()
    if inverted or (field.role == "stat" and two_valued and "stat" not in words):
        raise PdcFilterError(
            f"{quoted(field.name)} holds {' and '.join(map(quoted, sorted(values)[:2]))} with no sign which is good; "
            f"give --column '#{field.column + 1}=valid' if 1 or true is good, =invalid if it is bad, =stat or =other"
        )
    if field.role != "stat":
        return field.role
    if "192" in values and words & {"quality", "qual"}:
        return "opc"
    if "*" in values and values <= {"0", "*"}:
        return "invalid"
    if words & {"quality", "qual", "flag"} and values <= set("0123456789") and "0" in values:
        return "invalid"
    return "valid" if values and values <= set(YES) else "stat"


def status_style(field: Field, seen: Counter[str], base: str | None) -> StatusStyle:
    """Raises: PdcFilterError: the column does not show which of its values is good."""
    filled = [text for text in seen if text == "*" or not is_marker(text) or word_of(text)]
    cells: Counter[str] = Counter()
    for text in filled:
        cells[bare_digits(text.lower())] += seen[text]
    kind = field.role if field.given else _kind(field, cells)
    worded = any(word_of(text) is not None for text in filled)
    example = max(filled, key=lambda text: bool(re.search("[a-fA-F]", text[2:])), default="")
    if kind != "stat":
        return StatusStyle(field.name, kind, 16 if base == "hex" else 10, example, worded)
    radix = _base(field, set(cells), base)
    if radix == 16 and re.fullmatch(r"[\da-f]{1,3}", min(filled, key=len, default="")):
        example = "a" if example.islower() else "0"  # it is not padded
    has_more_bits = any(re.fullmatch(r"\d{5,7}", text, re.ASCII) and int(text) > 0xFFFF for text in cells)
    return StatusStyle(
        field.name, kind, radix, example, worded, radix == 10 and (field.spelling == "gsf" or has_more_bits)
    )


def _is_about_the_data(status: Field) -> bool:
    """Of a status that is named after no PMU. A two-valued one with a name of its own is a breaker's or an alarm's."""
    if status.given or status.role != "stat" or set(status.meaning.stem) <= _WHOLE_ROW:
        return True
    words = set(status.meaning.words)
    if words & {"stat", "sf", "statusflags"} or {"status", "flags"} <= words or {"status", "word"} <= words:
        return True
    cells = {bare_digits(text.lower()) for text in status.seen}
    is_wider = any(re.fullmatch(r"-?\d+|[\da-f]{4}", text) for text in cells - {"0", "1"})
    return is_wider or any(word_of(text) is not None or "0x" in text.lower() for text in status.seen)


def _are_several_pmus(fields: list[Field]) -> bool:
    frequencies = [field for field in fields if field.role == "frequency" and not field.meaning.is_difference]
    return len(frequencies) > 1 or len({field.name for field in fields}) < len(fields)


def _unclear(status: Field) -> PdcFilterError:
    return PdcFilterError(
        f"it is unclear which columns {quoted(status.name)} speaks for; start their names alike, or give "
        f"--column '#{status.column + 1}={status.role}' if it is for the whole row, or =other"
    )


def _share_out(idle: list[Field], fields: list[Field]) -> dict[Field, list[Field]]:
    """What statuses of one kind speak for when no name says: the run of columns beside each, or else all."""
    if len(idle) > 1 and (runs := by_position(idle, fields)):
        scopes: dict[Field, list[Field]] = {status: [] for status in idle}
        for field, status in zip(fields, runs, strict=True):
            scopes[status].append(field)
        return scopes
    guessed = [status for status in idle if status.origin != "user"]
    if guessed and len(idle) > 1 and len({field.meaning.owner for field in fields}) > 1:
        raise _unclear(guessed[0])
    for status in guessed if _are_several_pmus(fields) else ():
        is_amid = fields[0].column < status.column < fields[-1].column
        if is_amid or not set(status.meaning.stem) <= _WHOLE_ROW:
            if len(status.seen) > 1:
                raise _unclear(status)
            return {}  # it never changes, so it need not be anyone's
    return dict.fromkeys(idle, fields)


def status_scopes(statuses: list[Field], fields: list[Field]) -> dict[Field, list[Field]]:
    """The measured fields that each status speaks for. One that is about something else is left out.

    Raises:
        PdcFilterError: a status may be one PMU's or the whole row's.
    """
    scopes: dict[Field, list[Field]] = {status: [] for status in statuses}
    of_device = {status.device: status for status in reversed(statuses) if status.device and status.origin != "guess"}
    guessed = [status for status in statuses if of_device.get(status.device or "") is not status]
    for field, named in zip(fields, named_by(guessed, fields), strict=True):
        for status in filter(None, (of_device.get(field.device or ""), named)):
            scopes[status].append(field)
    kinds: dict[tuple[str, ...], list[Field]] = {}
    for status in guessed:
        kind = tuple(word for word in status.meaning.words if word not in status.meaning.stem)
        kinds.setdefault(kind, []).append(status)
    for alike in kinds.values():
        idle = [status for status in alike if not scopes[status]]
        spoken_for = {field for status in alike for field in scopes[status]}
        rest = [field for field in fields if field not in spoken_for and field.device not in of_device]
        if len(idle) == 1 and not idle[0].meaning.stem:
            rest = fields  # a plain "Status" beside those of the PMUs is the whole row's
        if rest and any(map(_is_about_the_data, idle)):
            scopes |= _share_out(idle, rest)
    return {status: members for status, members in scopes.items() if members}
