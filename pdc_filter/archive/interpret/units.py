"""Units, in the spellings that people and programs use."""

import math
import re
import unicodedata
from functools import lru_cache
from typing import NamedTuple


class Unit(NamedTuple):
    """`size` is in volts, amperes, radians, hertz or hertz a second.

    `kind` is "voltage", "current", "pu", "deg", "rad", "frequency", "rocof", "time", "other", or "" for no unit.
    """

    kind: str
    size: float = 1.0


NO_UNIT = Unit("")
DEGREES = Unit("deg", math.pi / 180)
RADIANS = Unit("rad")
HERTZ = Unit("frequency")
MILLIHERTZ = Unit("frequency", 1e-3)

_LONGEST = 24  # letters; "millihertz per second" has 21
_PREFIXES = {"": 1.0, "k": 1e3, "kilo": 1e3, "\u043a": 1e3, "m": 1e-3, "milli": 1e-3, "mega": 1e6}
_PREFIXED = {
    "voltage": "v volt volts \u0432",
    "current": "a amp amps ampere amperes \u0430",
    "frequency": "hz hertz \u0433\u0446",
    "rocof": "hz/s hertz/s hzps hzs1 \u0433\u0446/\u0441",
    "other": "w watt watts wh var vars va ohm ohms \u03c9",
}
_PLAIN = {
    Unit("pu"): "pu perunit",
    DEGREES: "deg degs degree degrees ° grad graus grados gradi degre degres \u0433\u0440\u0430\u0434 \u5ea6",
    RADIANS: "rad rads radian radians radianos radianes \u0440\u0430\u0434",
    Unit("other"): "% °c °f degc rad/s deg/s rpm analog digital",
    Unit("time"): "s sec secs second seconds ms us \u03bcs ns utc",
}
_UNITS = {
    prefix + word: Unit(kind, size)
    for kind, words in _PREFIXED.items()
    for word in words.split()
    for prefix, size in _PREFIXES.items()
} | {word: unit for unit, words in _PLAIN.items() for word in words.split()}
_HOW_MEASURED = re.compile(
    r"(?<=[vastgpe])(?:rms|eff|ac|ln|ll|lg|pn|pp|prim?|primary|sec|secondary|ph|phase|el)+$"
)  # as in kVrms and kV L-N
_DEGREE_SIGNS = str.maketrans("\xba\u02da\u2070", "°°°", "\xc2")  # UTF-8 read as Latin-1 puts the last before each


@lru_cache(maxsize=1024)
def unit_of(text: str) -> Unit | None:
    """The unit that the whole text spells, with or without brackets."""
    if len(text) > _LONGEST:
        return None
    plain = unicodedata.normalize("NFKD", text.translate(_DEGREE_SIGNS))
    plain = re.sub(r"[^\w/%°]|_", "", re.sub(r"^MV(?![Aa])", "megaV", plain.strip("[]() ")).lower())
    plain = re.sub(r"(?<=z)(?:/|per)s(?:ec(?:ond)?)?$", "/s", plain)
    return _UNITS.get(plain) or _UNITS.get(_HOW_MEASURED.sub("", plain))
