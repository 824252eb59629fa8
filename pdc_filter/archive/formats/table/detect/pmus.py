"""Which PMU each column belongs to."""

import re
from bisect import bisect_left, bisect_right
from collections import Counter
from itertools import takewhile

from pdc_filter.archive.interpret.fields import PARTS, Field

Words = tuple[str, ...]


def _closeness(owner: Words, words: Words) -> int:
    """0 unless the words of a name include those of `owner`; more if it starts with them, and the longer they are."""
    if not owner or not set(owner) <= set(words):
        return 0
    return len(owner) + 100 * (words[: len(owner)] == owner)


def _repeats(fields: list[Field]) -> list[int]:
    """How often each field's name has been seen before it."""
    seen: Counter[str] = Counter()
    counts = []
    for field in fields:
        counts.append(seen[field.name])
        seen[field.name] += 1
    return counts


def by_position(leaders: list[Field], fields: list[Field]) -> list[Field] | None:
    """The leader of each field, if each leader opens or closes a run of columns."""
    columns = [leader.column for leader in leaders]
    if columns[0] <= min(field.column for field in fields):
        found = [leaders[bisect_right(columns, field.column) - 1] for field in fields]
    else:
        found = [leaders[min(bisect_left(columns, field.column), len(leaders) - 1)] for field in fields]
    led = {lead for lead, field in zip(found, fields, strict=True) if lead is not field}
    return found if len(led) == len(leaders) else None


def named_by(leaders: list[Field], fields: list[Field]) -> list[Field | None]:
    """For each field, the leader whose name, less its role, is part of the field's."""
    by_word: dict[str, list[Field]] = {}
    common = Counter(word for leader in leaders for word in set(leader.meaning.stem))
    for leader in {leader.meaning.stem: leader for leader in reversed(leaders)}.values():
        if leader.meaning.stem:
            by_word.setdefault(min(leader.meaning.stem, key=common.__getitem__), []).insert(0, leader)
    found: list[Field | None] = []
    for field in fields:
        words = field.meaning.words
        near = [leader for word in words for leader in by_word.get(word, []) if _closeness(leader.meaning.stem, words)]
        found.append(max(near, key=lambda leader: _closeness(leader.meaning.stem, words), default=None))
    return found


def _is_voltage(field: Field) -> bool:
    return field.role in PARTS and field.meaning.quantity != "current"


def _by_status(fields: list[Field], scopes: dict[Field, list[Field]]) -> dict[Field, Field | None] | None:
    """The STAT word of each field, if there are more of those than frequencies and each covers a PMU's worth."""
    words = {
        status: members
        for status, members in scopes.items()
        if status.role == "stat" and 1 < len(members) < len(fields) and any(map(_is_voltage, members))
    }
    if len(words) < 2 or len(words) <= sum(field.role == "frequency" for field in fields):
        return None
    leaders: dict[Field, Field | None] = {field: status for status, members in words.items() for field in members}
    return leaders if all(field in leaders for field in fields) else None


def _keys(fields: list[Field], scopes: dict[Field, list[Field]]) -> list[object]:
    """Something equal for the fields of one PMU. A PMU has one frequency and one status, so those lead."""
    if by_status := _by_status(fields, scopes):
        return [by_status[field] for field in fields]
    frequencies = [field for field in fields if field.role == "frequency" and not field.meaning.is_difference]
    leaders = frequencies or [field for field in scopes if field.role == "stat"]
    if not leaders and all(field.origin == "dialect" for field in fields):
        return [0] * len(fields)  # a dialect that names no device has a file for each
    repeats = _repeats(fields)
    named = named_by(leaders, fields)
    if len(leaders) == 1:
        # One frequency serves all, unless it is named after one station and a voltage is named after another.
        voltages = [
            (field.meaning.owner, bool(lead)) for field, lead in zip(fields, named, strict=True) if _is_voltage(field)
        ]
        others = {owner for owner, is_named in voltages if owner and not is_named}
        if not any(is_named for _, is_named in voltages):
            others = set()
        return [field.meaning.owner if field.meaning.owner in others else 0 for field in fields]
    phasors = [index for index, field in enumerate(fields) if field.role not in ("frequency", "rocof")]
    if leaders and phasors and not any(repeats) and not any(named[index] for index in phasors):
        runs = by_position(leaders, [fields[index] for index in phasors])
        for index, leader in zip(phasors, runs or [], strict=False):
            named[index] = leader
    return [
        (leader.meaning.stem if leader else field.meaning.owner, repeat)
        for field, leader, repeat in zip(fields, named, repeats, strict=True)
    ]


def _name(members: list[Field]) -> str:
    """The start that the names of a PMU's columns share, up to a break between words."""
    if len({field.name for field in members}) == 1:
        return members[0].name
    words = zip(*(re.findall(r"[^\W_]+|.", field.name) for field in members), strict=False)
    shared = "".join(same[0] for same in takewhile(lambda column: len(set(column)) == 1, words))
    if all(field.role in PARTS for field in members):  # they may all be one phasor's
        shared = re.sub(r"(?i)(?<=\w\w)[\W_]+(?:[VI][ABC012]?|voltage|current)[\W_]*$", "", shared)
    return re.sub(r"[\W_]+$", "", shared) if re.search(r"\w\w", shared) else ""


def assign_pmus(
    fields: list[Field], scopes: dict[Field, list[Field]], terminal_names: list[str]
) -> tuple[list[int], list[str]]:
    """The PMU of each measured field, and the names of the PMUs ("" if they have none).

    `scopes` has what each status speaks for. `terminal_names` is empty unless each terminal is a PMU.
    """
    is_wide = len({field.scope for field in fields}) == 1
    guessed = [field for field in fields if field.device is None]
    keys: dict[Field, object] = {field: (field.scope, field.device) for field in fields}
    if is_wide and guessed:
        keys |= zip(guessed, _keys(guessed, scopes), strict=True)
    taken: set[tuple[object, str]] = set()
    for field in fields:
        if field.partner and field.role in ("angle", "imaginary"):
            keys[field] = keys[field.partner]
        elif field.role in ("frequency", "rocof"):
            if (keys[field], field.role) in taken:
                keys[field] = field
            taken.add((keys[field], field.role))
    groups: dict[object, list[Field]] = {(status.scope, status.device): [] for status in scopes if status.device}
    for field in fields:
        groups.setdefault(keys[field], []).append(field)
    groups = {key: members for key, members in groups.items() if members}
    numbers = {key: number for number, key in enumerate(groups)}
    names = [
        members[0].device or (terminal_names[members[0].scope] if terminal_names else _name(members))
        for members in groups.values()
    ]
    return [numbers[keys[field]] for field in fields], names


def pmus_of_extras(extras: list[Field], measured: list[Field], pmus: list[int]) -> list[int]:
    """The PMU of each other column: that of its device, or else of the measured column before it."""
    by_device = {field.device: pmu for field, pmu in zip(measured, pmus, strict=True) if field.device}
    places = [(field.terminal, field.column) for field in measured]

    def beside(extra: Field) -> int:
        index = bisect_left(places, (extra.terminal, extra.column))
        is_first = index < len(places) and (index == 0 or places[index - 1][0] != extra.terminal == places[index][0])
        return pmus[index if is_first else index - 1]

    return [by_device[extra.device] if extra.device in by_device else beside(extra) for extra in extras]
