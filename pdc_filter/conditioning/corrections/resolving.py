"""From the user's tables to a `Wiring` for each PMU. The rules, and their reasons:

- The steps come in one order: rename, retype, swap, then scale and rotate. Each uses the names that the last has left.
- A step that fits nothing is left out and reported, and the other steps are still taken: the stream must flow on.
- "#3" is a PMU's third phasor, since devices leave names blank or repeat them.
"""

import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from c37118 import Format, PhasorChannel, PmuConfig
from c37118.places import usable_scale
from pdc_filter.conditioning.choice import Choice
from pdc_filter.conditioning.plan import PmuCorrection
from pdc_filter.conditioning.wiring import PhasorWiring, Wiring

_BY_NUMBER = re.compile(r"#([0-9]{1,5})")
_MOST_LISTED = 12
_CFG2_NAME_BYTES = 16
_LEAST_COUNT_GAIN = 0.25  # a smaller one would cost an integer over two bits
_PHUNIT_STEP = 1e-5


class Resolved(NamedTuple):
    """`wirings` has None for each PMU that no table is about. `problems` are lines for the user."""

    wirings: tuple[Wiring | None, ...]
    problems: tuple[str, ...]


def resolve(corrections: Sequence[PmuCorrection], pmus: Sequence[PmuConfig], is_twin: bool = False) -> Resolved:
    """A twin of a lone PMU is that PMU, under whatever IDCODE."""
    wirings: list[Wiring | None] = [None] * len(pmus)
    problems = []
    by_idcode: dict[int | None, list[int]] = {}
    for block, pmu in enumerate(pmus):
        by_idcode.setdefault(pmu.idcode, []).append(block)
    for correction in corrections:
        blocks = by_idcode.get(correction.idcode, [])
        if is_twin and len(pmus) == len(corrections) == 1:
            blocks = [0]
        elif correction.block is not None:
            is_there = correction.block <= len(pmus) and correction.idcode in (None, pmus[correction.block - 1].idcode)
            blocks = [correction.block - 1] * is_there
        if not blocks:
            found = [f"the stream has no such PMU; its IDCODEs are {_listed([str(pmu.idcode) for pmu in pmus])}"]
        elif len(blocks) > 1:
            found = [f"blocks {_listed([str(block + 1) for block in blocks])} have that IDCODE; choose one with block"]
        elif wirings[blocks[0]] is not None:
            found = ["another table is about the same PMU; join them"]
        else:
            steps = _Steps(correction, pmus[blocks[0]])
            wirings[blocks[0]] = fitted(steps.wiring, pmus[blocks[0]])
            found = steps.problems
        problems += [f"the correction of {correction.subject}: {problem}" for problem in found]
    return Resolved(tuple(wirings), tuple(problems))


def fitted(wiring: Wiring, pmu: PmuConfig) -> Wiring:
    """The same correction, for this block's format and scales."""

    def unit_gain(made: PhasorWiring) -> float:
        if Format.FLOAT_PHASORS in pmu.format or abs(made.gain) >= _LEAST_COUNT_GAIN:
            return 1.0
        scale = usable_scale(pmu.phasors[made.origin])
        return max(math.ceil(scale * abs(made.gain) / _PHUNIT_STEP), 1) * _PHUNIT_STEP / scale

    has_degrees = Format.POLAR | Format.FLOAT_PHASORS in pmu.format
    phasors = (
        replace(made, unit_gain=unit_gain(made), in_degrees=made.in_degrees and has_degrees) for made in wiring.phasors
    )
    return replace(wiring, phasors=tuple(phasors))


def channel_names(pmu: PmuConfig) -> list[str]:
    """In the order that `Wiring.names` counts them."""
    inputs = [name for word in pmu.digitals for name in word.names]
    return [channel.name for channel in pmu.phasors] + [channel.name for channel in pmu.analogs] + inputs


class _Steps:
    """Takes one table's steps for one PMU."""

    def __init__(self, correction: PmuCorrection, pmu: PmuConfig) -> None:
        self.problems: list[str] = []
        self._pmu = pmu
        self._names = channel_names(pmu)
        self._phasors = [PhasorWiring(number, phasor.is_current) for number, phasor in enumerate(pmu.phasors)]
        renamed = self._rename(correction.rename)
        for pattern, quantity in correction.retype:
            for number in self._matches("retype", pattern):
                self._phasors[number] = replace(self._phasors[number], is_current=quantity == "current")
        for names in correction.swap:
            self._swap(names)
        for pattern, gain in correction.scale:
            for number in self._matches("scale", pattern):
                self._phasors[number] = replace(self._phasors[number], gain=gain)
        for pattern, turn_deg in correction.rotate_deg:
            for number in self._matches("rotate_deg", pattern):
                self._phasors[number] = replace(self._phasors[number], turn_deg=turn_deg)
        if correction.angles_in_degrees:
            self._read_as_degrees()
        phases = tuple(filter(None, map(self._phases, correction.phases)))
        pairs = tuple(filter(None, map(self._pair, correction.pairs)))
        self.wiring = Wiring(tuple(self._phasors), correction.new_idcode, correction.station, renamed, phases, pairs)

    def _rename(self, changes: Sequence[tuple[str, str]]) -> tuple[tuple[int, str], ...]:
        """All at once, so that two channels can trade names."""
        renamed = {}
        for old, new in changes:
            numbers = self._named(old, self._names)
            if self._is_one("rename", old, numbers):
                renamed[numbers[0]] = new
        for number, new in renamed.items():
            self._names[number] = new
        sent = [name.encode()[:_CFG2_NAME_BYTES].strip().lower() for name in self._names]
        for number in (number for number in renamed if sent.count(sent[number]) > 1):
            cause = f'rename gives two channels the name "{self._names[number][:_CFG2_NAME_BYTES]}"'
            self.problems.append(f"{cause}; make them differ within the {_CFG2_NAME_BYTES} bytes that a CFG-2 holds")
            break
        return tuple(sorted(renamed.items()))

    def _swap(self, names: Sequence[str]) -> None:
        if numbers := self._each_one("swap", names):
            one, other = numbers
            if self._phasors[one].is_current != self._phasors[other].is_current:
                self.problems.append(f"swap has {' and '.join(names)}, a voltage and a current; swap like with like")
            else:
                self._phasors[one], self._phasors[other] = self._phasors[other], self._phasors[one]

    def _read_as_degrees(self) -> None:
        if Format.POLAR | Format.FLOAT_PHASORS in self._pmu.format:
            self._phasors = [replace(phasor, in_degrees=True) for phasor in self._phasors]
        else:
            self.problems.append("angles_in_degrees is for phasors that are polar floats, and these are not; remove it")

    def _phases(self, names: Sequence[str]) -> tuple[int, ...]:
        numbers = self._each_one("phases", names)
        if len({self._phasors[number].is_current for number in numbers}) > 1:
            self.problems.append(
                f"phases has {', '.join(names)}, which mix voltages and currents; give three of a kind"
            )
            return ()
        return numbers

    def _pair(self, names: Sequence[str]) -> tuple[int, ...]:
        """The voltage first."""
        numbers = sorted(self._each_one("pairs", names), key=lambda number: self._phasors[number].is_current)
        if len({self._phasors[number].is_current for number in numbers}) == 1:
            self.problems.append(f"pairs has {' and '.join(names)}, of one kind; give a voltage and a current")
            return ()
        return tuple(numbers)

    def _each_one(self, key: str, names: Sequence[str]) -> tuple[int, ...]:
        """The phasor that each name means, or nothing if one is in doubt."""
        found = [self._fitting(name) for name in names]
        if not all(self._is_one(key, name, numbers) for name, numbers in zip(names, found, strict=True)):
            return ()
        numbers = tuple(numbers[0] for numbers in found)
        if len(set(numbers)) < len(numbers):
            self.problems.append(f"{key} has {', '.join(names)}, which name one phasor twice; mend a name")
            return ()
        return numbers

    def _is_one(self, key: str, name: str, numbers: list[int]) -> bool:
        if not numbers:
            self._fits_nothing(key, name)
        elif len(numbers) > 1:
            self.problems.append(f'{key} has "{name}", which fits {len(numbers)} channels; write "#{numbers[0] + 1}"')
        return len(numbers) == 1

    def _matches(self, key: str, pattern: str) -> list[int]:
        numbers = self._fitting(pattern)
        if not numbers:
            self._fits_nothing(key, pattern)
        return numbers

    def _fitting(self, pattern: str) -> list[int]:
        """The phasors of that very name, or else those that it fits as a pattern."""
        names = self._names[: len(self._phasors)]
        if numbers := self._named(pattern, names):
            return numbers
        choice = Choice([pattern])
        channels = (PhasorChannel(name, phasor.is_current) for name, phasor in zip(names, self._phasors, strict=True))
        return [k for k, channel in enumerate(channels) if choice.last_match(self._pmu.idcode, channel) is not None]

    def _named(self, name: str, among: Sequence[str]) -> list[int]:
        if match := _BY_NUMBER.fullmatch(name):
            return [int(match[1]) - 1] if 1 <= int(match[1]) <= len(self._phasors) else []
        exact = [number for number, own in enumerate(among) if own == name]
        return exact or [number for number, own in enumerate(among) if own.casefold() == name.casefold()]

    def _fits_nothing(self, key: str, pattern: str) -> None:
        what = "channel" if key == "rename" else "phasor"
        names = _listed([name or f"#{k}" for k, name in enumerate(self._names[: len(self._phasors)], 1)])
        self.problems.append(f'{key} has "{pattern}", which fits no {what}; its phasors are {names}')


def _listed(words: Sequence[str]) -> str:
    return ", ".join(words[:_MOST_LISTED]) + " and more" * (len(words) > _MOST_LISTED) if words else "none"
