"""What a phasor's name says of its phase or sequence.

A name holds a *mark*, such as the A of "BUS1 VA", and a *place*, which is the rest: ("BUS", "1"). Only whole words
count, so "VALLEY" is no phase A. One name proves little: `declared` wants three at one place.
"""

import re
from typing import NamedTuple

from pdc_filter.recovery.three_phase.components import Component

# The marks of phases A, B and C, by convention. B is the third phase in red, yellow, blue.
PHASE_MARKS = (("A", "B", "C"), ("R", "Y", "B"), ("R", "S", "T"), ("U", "V", "W"), ("L1", "L2", "L3"))
# A PMU that also has one of these at the same place is counting lines or buses, not phases or sequences.
FOURTH_MARKS = {"A": "D", "L1": "L4"}
THIRD_NUMBER = "3"
SEQUENCE_MARKS = {
    **dict.fromkeys(("0", "Z", "ZERO"), Component.ZERO),
    **dict.fromkeys(("1", "P", "+", "POS"), Component.POSITIVE),
    **dict.fromkeys(("2", "N", "-", "NEG"), Component.NEGATIVE),
}

_START = r"(?<![A-Z])"
_END = r"(?![A-Z0-9])"
_GAP = r"[\W_]*"
_TO_NEUTRAL = r"(?:-?[NGE])?"  # VAN, VA-G, UL1E
# Relays add a letter or a number for the terminal, and PM for "phasor measurement": IA1, VAY, IAWPM, V1LPM.
# B and C are no terminals, nor is A: VAB is a voltage between phases.
_TERMINAL = r"(?P<terminal>[D-Z]?\d*)(?:PM)?"

# Strongest first. The first that is found in a name is its reading, so "LINE B IA" is a phase A.
_PATTERNS = [
    re.compile(pattern)
    for pattern in (
        rf"{_START}(?P<mark>POS|NEG|ZERO)(?:ITIVE|ATIVE)?{_GAP}SEQ(?:UENCE)?{_END}",
        rf"{_START}(?:PHASE|PHS|PH|FASE){_GAP}(?P<mark>[A-DR-WY]|L[1-4]){_END}",
        rf"{_START}PHASE{_GAP}(?P<number>[1-4]){_END}",
        rf"{_START}[VI](?P<mark>[A-C]){_TO_NEUTRAL}{_TERMINAL}{_END}",
        rf"{_START}[VIU](?P<mark>POS|NEG|ZERO|L[1-4]|[A-DR-WY]){_TO_NEUTRAL}(?P<terminal>\d*)(?:PM)?{_END}",
        rf"{_START}[VIU](?P<mark>[0-3])(?!\d){_TERMINAL}{_END}",
        rf"{_START}[VIU](?P<mark>[PNZ]|[+-](?=\s|$))(?P<terminal>\d*)(?:PM)?{_END}",
        rf"{_START}(?P<mark>POS|NEG|ZERO)(?:ITIVE|ATIVE)?{_END}",
    )
]
# Failing those, any word that is a mark by itself may be one: "Voltage A", "L2 Current".
_BARE = re.compile(rf"(?<![A-Z0-9])(?P<mark>[A-DR-WY]|L[1-4]){_TO_NEUTRAL}{_END}")
# But "BUS A" and "BUS B" are two buses.
_EQUIPMENT = re.compile(rf"{_START}(?:BUS|LINE|FEEDER|FDR|UNIT|GEN|BAY|BANK|CIRCUIT|CKT|XFMR|STATION){_GAP}$")
# These words say what is measured, not where.
_QUANTITY = re.compile(r"[VIU]|VOLT(?:S|AGE)?|CUR(?:R|RENT)?|AMPS|PH(?:ASE|ASOR)?")
_CAMEL_HUMP = re.compile(r"(?<=[a-z]{2})(?=[A-Z])|(?<=Ph)(?=[A-Z])")


class Reading(NamedTuple):
    """One way to read a name. `start` and `stop` are where the mark's word lies in `spaced(name)`."""

    mark: str
    place: tuple[str, ...]
    start: int
    stop: int


def spaced(name: str) -> str:
    """The name with its words apart: "BusVa" becomes "Bus Va"."""
    return _CAMEL_HUMP.sub(" ", name.strip())


def readings(name: str) -> list[Reading]:
    """The ways in which this name may mark a phase or a sequence. Most names have one or none."""
    text = _capitals(name)
    for pattern in _PATTERNS:
        if matches := list(pattern.finditer(text)):
            return [_reading(text, match) for match in matches]
    return [_reading(text, match) for match in _BARE.finditer(text) if not _EQUIPMENT.search(text[: match.start()])]


def place_of(name: str) -> tuple[str, ...]:
    """The place of a name that has no mark."""
    return _place(_capitals(name))


def _capitals(name: str) -> str:
    """Letter for letter, so that positions hold: the capital of a German sharp s is two letters."""
    return "".join(letter.upper()[0] for letter in spaced(name))


def _reading(text: str, match: re.Match[str]) -> Reading:
    parts = match.groupdict()
    mark = parts.get("mark") or f"L{parts['number']}"
    rest = " ".join((text[: match.start()], parts.get("terminal", ""), text[match.end() :]))
    return Reading(mark, _place(rest), match.start(), match.end())


def _place(text: str) -> tuple[str, ...]:
    return tuple(word for word in re.findall(r"[^\W\d_]+|\d+", text) if not _QUANTITY.fullmatch(word))
