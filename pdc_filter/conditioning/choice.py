"""How a user names channels: `[IDCODE:]PATTERN`, where the pattern is a name with * and ?, or a kind of channel."""

import fnmatch
import re
from collections.abc import Iterable

from c37118 import AnalogChannel, DigitalWord, PhasorChannel

Channel = PhasorChannel | AnalogChannel | DigitalWord

_OF_ONE_PMU = re.compile(r"([0-9]{1,5})\s*:\s*(.+)")
_ALWAYS_CARRIED = ("freq", "dfreq")


class Choice:
    """Some patterns, in the user's order. Case does not matter."""

    def __init__(self, patterns: Iterable[str]) -> None:
        self._patterns = list(patterns)
        self._rules = [_rule(text) for text in self._patterns]
        self._used: set[int] = set()

    def last_match(self, idcode: int, channel: Channel) -> int | None:
        """The number of the last pattern that names a PMU's channel."""
        words = [word.casefold() for word in _words_for(channel)]
        matching = [
            number
            for number, (only, pattern) in enumerate(self._rules)
            if only in (None, idcode) and any(map(pattern.match, words))
        ]
        self._used.update(matching)
        return max(matching, default=None)

    def unused(self) -> list[str]:
        """The patterns that have named nothing so far."""
        return [
            text
            for number, text in enumerate(self._patterns)
            if number not in self._used and text.rpartition(":")[2].strip().casefold() not in _ALWAYS_CARRIED
        ]


def _rule(text: str) -> tuple[int | None, re.Pattern[str]]:
    idcode = None
    if match := _OF_ONE_PMU.fullmatch(text):
        idcode, text = int(match[1]), match[2]
    literal_brackets = text.casefold().replace("[", "[[]")  # names often have a unit in brackets
    return idcode, re.compile(fnmatch.translate(literal_brackets))


def _words_for(channel: Channel) -> tuple[str, ...]:
    if isinstance(channel, DigitalWord):
        return "digitals", *channel.names
    if isinstance(channel, AnalogChannel):
        return "analogs", channel.name
    return "phasors", "currents" if channel.is_current else "voltages", channel.name
