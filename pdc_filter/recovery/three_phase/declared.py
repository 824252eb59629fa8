"""The sets that a configuration declares, by CFG-3's phasor types and by names. No data is looked at."""

import re
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Literal

from pdc_filter.recovery.three_phase import names
from pdc_filter.recovery.three_phase.components import PHASES, SEQUENCES, Component
from pdc_filter.recovery.three_phase.sets import Label, PhaseSet, lone_positive_sequence

CFG2_NAME_LENGTH = 16

_Place = tuple[str, ...]
_Marks = dict[_Place, dict[str, list[int]]]  # at each place, the phasors that bear each mark


def declared_sets(labels: Sequence[Label]) -> list[PhaseSet]:
    """One PMU's sets, in the order of their first phasors. A phasor is in one at most.

    CFG-3 overrules a name, unless it gives no phasor a phase: many devices leave every type at its default.
    """
    return list(_declared_sets(tuple(labels)))


def sequence_name(labels: Sequence[Label], found: PhaseSet, sequence: int, longest: int = CFG2_NAME_LENGTH) -> str:
    """The name for a sequence channel derived from a set's phases: "BUS1 VA" gives "BUS1 V1", and "VALPM" "V1LPM".

    It has at most `longest` characters, and may be one that the PMU has already.
    """
    tag = f"{'I' if found.is_current else 'V'}{sequence:d}"
    before, after = _around_mark([labels[phase].name for phase in found.phases])
    if after[:1].isdigit():  # IA2 must not become I12
        after = "_" + after
    after = after[: max(longest - len(tag), 0)]
    if len(before) > (room := max(longest - len(tag) - len(after), 0)):
        before = before[len(before) - room :].lstrip()  # names differ at the end more often than at the start
    return before + tag + after


def _around_mark(phases: Sequence[str]) -> tuple[str, str]:
    """What a derived channel's name has before and after its "V1"."""
    first = phases[0].strip()
    for reading in names.readings(first):
        text = names.spaced(first)
        if any(other.place == reading.place for other in names.readings(phases[1])):
            word = re.fullmatch(
                rf"[VIU]{re.escape(reading.mark)}(?:-?[NGE])?(.*)", text[reading.start : reading.stop], re.I
            )
            if word:
                return text[: reading.start], word[1] + text[reading.stop :]
            return "".join(f"{part} " for part in reading.place), ""
    # Names such as "CH 1", "CH 2" and "CH 3" hold no mark. The first tells this set from the next.
    return f"{first} ".lstrip(), ""


@lru_cache(maxsize=1024)  # a fleet has few layouts, and thousands of PMUs
def _declared_sets(labels: tuple[Label, ...]) -> tuple[PhaseSet, ...]:
    has_types = any(label.component in PHASES for label in labels)
    found: list[PhaseSet] = []
    for is_current in (False, True):
        kin = {at: label for at, label in enumerate(labels) if label.is_current == is_current}
        marks = _marks(kin)
        sets = list(_named_phases(marks, is_current))
        if has_types:
            sets = _typed_phases(kin, sets, is_current)
        found += _with_sequences(kin, marks, sets, is_current, has_types)
    if sorted(label.is_current for label in labels) == [False, True] and not has_types:
        # A PMU with one voltage and one current sends positive sequence, unless its names say otherwise.
        for at, label in enumerate(labels):
            is_marked = any(reading.mark not in ("V", "U") for reading in names.readings(label.name))
            if not is_marked and all(at not in one.members for one in found):
                found.append(lone_positive_sequence(at, label.is_current, "names"))
    return tuple(sorted(found, key=lambda one: min(one.members)))


def _marks(kin: dict[int, Label]) -> _Marks:
    marks: _Marks = defaultdict(lambda: defaultdict(list))
    for at, label in kin.items():
        for reading in names.readings(label.name):
            marks[reading.place][reading.mark].append(at)
    return marks


def _named_phases(marks: _Marks, is_current: bool) -> Iterator[PhaseSet]:
    taken: set[int] = set()
    for convention in names.PHASE_MARKS:
        for place, marked in marks.items():
            by_phase = [marked.get(mark, []) for mark in convention]
            if len(set(map(len, by_phase))) > 1 or names.FOURTH_MARKS.get(convention[0]) in marked:
                continue
            for phases in zip(*by_phase, strict=True):  # names that repeat are matched in order
                if len(set(phases) - taken) == len(PHASES):
                    taken.update(phases)
                    yield PhaseSet(is_current, phases, place=place)


def _typed_phases(kin: dict[int, Label], named: list[PhaseSet], is_current: bool) -> list[PhaseSet]:
    """Names say which A goes with which B and C. Where they do not, the order does."""
    sets = []
    for found in named:
        of_type = {kin[at].component: at for at in found.phases}
        if set(of_type) == set(PHASES):
            sets.append(replace(found, phases=tuple(of_type[phase] for phase in PHASES), evidence="cfg3"))
    taken = {at for found in sets for at in found.phases}
    left = [[at for at, label in kin.items() if label.component == phase and at not in taken] for phase in PHASES]
    if len(set(map(len, left))) == 1:
        for phases in zip(*left, strict=True):
            first, *others = (names.place_of(kin[at].name) for at in phases)
            place = tuple(word for word in first if all(word in other for other in others))
            sets.append(PhaseSet(is_current, phases, evidence="cfg3", place=place))
    return sets


def _with_sequences(
    kin: dict[int, Label], marks: _Marks, sets: list[PhaseSet], is_current: bool, has_types: bool
) -> list[PhaseSet]:
    """The sets with their sequence channels, and a set of its own for each positive sequence that has no phases."""
    taken = {at for found in sets for at in found.phases}
    named = {at: (sequence, place) for at, sequence, place in _named_sequences(marks)}
    sets = list(sets)
    for sequence in (Component.POSITIVE, Component.ZERO, Component.NEGATIVE):
        channels = [
            at
            for at, label in kin.items()
            if at not in taken and _sequence_of(label, named.get(at, (None,))[0], has_types) == sequence
        ]
        for order, at in enumerate(channels):
            place = named[at][1] if at in named else names.place_of(kin[at].name)
            owners = [k for k, found in enumerate(sets) if found.place == place and found.sequences[sequence] is None]
            if not owners and at not in named and has_types and len(channels) == len(sets):
                owners = [order]  # its name says nothing, but there is one for each set
            if owners and sets[owners[0]].sequences[sequence] is None:
                sequences = list(sets[owners[0]].sequences)
                sequences[sequence] = at
                sets[owners[0]] = replace(sets[owners[0]], sequences=tuple(sequences))
            elif sequence == Component.POSITIVE:
                evidence: Literal["cfg3", "names"] = "names" if at in named else "cfg3"
                sets.append(lone_positive_sequence(at, is_current, evidence, place))
    return sets


def _sequence_of(label: Label, named: Component | None, has_types: bool) -> int | None:
    if has_types:
        return label.component if label.component in SEQUENCES else None
    if named is None and label.component == Component.POSITIVE and not names.readings(label.name):
        return Component.POSITIVE
    return named


def _named_sequences(marks: _Marks) -> Iterator[tuple[int, Component, _Place]]:
    for place, marked in marks.items():
        for mark, phasors in marked.items():
            is_a_count = mark.isdigit() and names.THIRD_NUMBER in marked  # I1, I2 and I3 are lines or phases
            is_neutral = mark == "N" and "Z" not in marked  # VN is a sequence only beside VP and VZ
            if mark in names.SEQUENCE_MARKS and not is_a_count and not is_neutral:
                yield from ((at, names.SEQUENCE_MARKS[mark], place) for at in phasors)
