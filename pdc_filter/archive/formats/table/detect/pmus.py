"""Which PMU each column belongs to."""

import re
from collections import Counter
from itertools import takewhile

from pdc_filter.archive.formats.table.detect.fields import Field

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
    opens = leaders[0].column <= min(field.column for field in fields)
    ordered = leaders[::-1] if opens else leaders
    found = [
        next((lead for lead in ordered if (lead.column <= f.column if opens else lead.column >= f.column)), ordered[-1])
        for f in fields
    ]
    led = {lead for lead, field in zip(found, fields, strict=True) if lead is not field}
    return found if len(led) == len(leaders) else None


def named_by(leaders: list[Field], fields: list[Field]) -> list[Field | None]:
    """For each field, the leader whose name, less its role, is part of the field's."""
    by_word: dict[str, list[Field]] = {}
    common = Counter(word for leader in leaders for word in set(leader.meaning.stem))
    for leader in leaders:
        if leader.meaning.stem:
            by_word.setdefault(min(leader.meaning.stem, key=common.__getitem__), []).append(leader)
    found: list[Field | None] = []
    for field in fields:
        words = field.meaning.words
        near = [leader for word in words for leader in by_word.get(word, []) if _closeness(leader.meaning.stem, words)]
        found.append(max(near, key=lambda leader: _closeness(leader.meaning.stem, words), default=None))
    return found


def _keys(fields: list[Field], statuses: list[Field]) -> list[object]:
    """Something equal for the fields of one PMU. A PMU has one frequency and one status, so those lead."""
    frequencies = [field for field in fields if field.role == "frequency" and not field.meaning.is_difference]
    leaders = frequencies or [field for field in statuses if field.role == "stat"]
    if len(leaders) == 1:
        return [0] * len(fields)
    repeats = _repeats(fields)
    named = named_by(leaders, fields)
    phasors = [index for index, field in enumerate(fields) if field.role not in ("frequency", "rocof")]
    if leaders and not any(repeats) and not any(named[index] for index in phasors):
        runs = by_position(leaders, [fields[index] for index in phasors]) if phasors else None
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
    return re.sub(r"[\W_]+$", "", shared) if re.search(r"\w\w", shared) else ""


def assign_pmus(fields: list[Field], statuses: list[Field], terminal_names: list[str]) -> tuple[list[int], list[str]]:
    """The PMU of each measured field, and the names of the PMUs ("" if they have none)."""
    keys: dict[Field, object] = {}
    scopes: dict[int, list[Field]] = {}
    for field in fields:
        scopes.setdefault(field.scope, []).append(field)
    for scope, members in scopes.items():
        found = _keys(members, [status for status in statuses if status.scope == scope]) if len(scopes) == 1 else None
        for index, field in enumerate(members):
            keys[field] = field.pmu_name or (scope, found and found[index])
    taken: set[tuple[object, str]] = set()
    for field in fields:
        if field.partner and field.role in ("angle", "imaginary"):
            keys[field] = keys[field.partner]
        elif field.role in ("frequency", "rocof"):
            keys[field] = field if (keys[field], field.role) in taken else keys[field]
            taken.add((keys[field], field.role))
    groups: dict[object, list[Field]] = {status.pmu_name: [] for status in statuses if status.pmu_name}
    for field in fields:
        groups.setdefault(keys[field], []).append(field)
    numbers = {key: number for number, key in enumerate(groups)}
    names = [
        members[0].pmu_name or (terminal_names[members[0].scope] if terminal_names else _name(members))
        for members in groups.values()
    ]
    return [numbers[keys[field]] for field in fields], names
