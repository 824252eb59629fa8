"""What the name of a column says about it."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# unit -> (what it measures, its size in volts, amperes or hertz)
_UNITS = {
    **dict.fromkeys(("v", "volt", "volts", "vrms"), ("voltage", 1.0)),
    **dict.fromkeys(("kv", "kvrms"), ("voltage", 1e3)),
    **dict.fromkeys(("a", "amp", "amps", "ampere", "amperes", "arms"), ("current", 1.0)),
    "ka": ("current", 1e3),
    "ma": ("current", 1e-3),
    **dict.fromkeys(("pu", "p.u.", "p.u"), ("pu", 1.0)),
    **dict.fromkeys(_words("deg degs degree degrees ° º grad graus grados degres"), ("deg", 1.0)),
    **dict.fromkeys(("rad", "rads", "radian", "radians", "radianos"), ("rad", 1.0)),
    "hz": ("frequency", 1.0),
    "mhz": ("frequency", 1e-3),
    **dict.fromkeys(("hz/s", "hz/sec", "hzps"), ("rocof", 1.0)),
    "mhz/s": ("rocof", 1e-3),
    **dict.fromkeys(_words("w kw mw var kvar mvar va kva mva % ohm °c degc rad/s rpm analog digital"), ("other", 1.0)),
    **dict.fromkeys(("s", "sec", "ms", "us", "ns", "utc"), ("time", 1.0)),
}
_PARTS = {
    "magnitude": _words("mag magn magnitude magnitudes magnitud mod modulo module abs rms amplitude betrag"),
    "angle": _words("ang angle angles angulo winkel phasenwinkel theta phi arg"),
    "real": _words("real re realteil"),
    "imaginary": _words("imag imaginary im imaginarteil"),
}
_QUANTITIES = {
    "voltage": _words("voltage voltages volt volts tensao tension spannung voltaje"),
    "current": _words("current currents curr cur corrente corriente courant strom"),
}
_FREQUENCY = _words("f fq freq frequency frequencia frecuencia frequenz frequence frq")
_ROCOF = _words("rocof dfdt dfreq df")
_DEVIATION = _words("delta dev deviation offset desvio")
_STATUS = _words("status stat sf flag flags statusflags quality qual estado qualidade")
_VALID = _words("valid good ok")
_INVALID = _words("missing invalid bad lost faltante faltantes dropped questionable error")
_NOT_STATUS = _words("time breaker cb brk switch digital digitals relay sync gps clock")
_OTHER = _words("power potencia leistung mw mvar mva kw kvar pf thd sag swell digital digitals analog alog impedance")
_TIME = _words("time times timestamp timestamps stamp t ts date datetime tempo tiempo temps zeit zeitstempel uhrzeit")
_TIME |= _words("hora heure datum data fecha soc epoch utc seconds sec secs ticks unixtime")
_FILLER = _words("phase phasor ph seq sequence pos neg zero positive negative part value val word of the dt")
_GLUED = sorted(
    (word for words in (*_PARTS.values(), *_QUANTITIES.values(), _FREQUENCY) for word in words if len(word) > 2),
    key=len,
    reverse=True,
)
# A voltage or current by letter: V, VA, V1, IAN, UL1, SEL's V1LPM, India's VR and IY.
_LETTER = re.compile(r"(?P<letter>[vui])(?:[abcnrypz]{0,2}|l?\d{1,4}|l{1,2}n?|pos|neg|bus|ph)(?:[lswxyz]?pm)?")
# The same with the part as a last letter: Vm and Va, VAM and VAA, V1M, VPHM and VPHA, openPDC's PM1 and PA1.
_LETTER_AND_PART = re.compile(r"(?P<stem>[vui](?:[abcn]|\d|p|ph)?|p)(?P<part>[ma])(?P<number>\d{0,3})")
_LINE = re.compile(r"(?P<letter>[lc])[123]")  # micro-PMUs call voltages L1 and currents C1
_TERMINAL = re.compile(
    r"(?:term|terminal|pmu|station|substation|device|site|location|source|bus|signal|tag|point|pointtag|channel"
    r"|measurement|historian|sensor|stream)(?:id|name|no|number|code|key)?|idcode|id|name|variable"
)


@dataclass(frozen=True)
class Meaning:
    """What a name says.

    Attributes:
        role: a part of a phasor; "frequency", "rocof", "stat", "valid", "invalid" or "other"; "short-angle" for an
            "a" that is an angle only if an "m" matches it; "phasor" for a voltage or current with no part; or "".
        quantity: "voltage", "current" or "".
        unit: a key of the unit table, or "".
        stem: the words that the two halves of a phasor share.
        words: all the words but the unit.
    """

    role: str
    quantity: str
    unit: str
    stem: tuple[str, ...]
    words: tuple[str, ...] = ()

    @property
    def owner(self) -> tuple[str, ...]:
        """The words of the stem that may name the PMU rather than the phasor."""
        kept = _without(self.stem, _FILLER | _QUANTITIES["voltage"] | _QUANTITIES["current"] | _words("a b c n"))
        return tuple(word for word in kept if not (_LETTER.fullmatch(word) or _LINE.fullmatch(word)))

    @property
    def is_difference(self) -> bool:
        return not _DEVIATION.isdisjoint(self.words)

    @property
    def unit_kind(self) -> str:
        return _UNITS.get(self.unit, ("", 1.0))[0]

    @property
    def unit_size(self) -> float:
        return _UNITS.get(self.unit, ("", 1.0))[1]


def unit_of(text: str) -> str | None:
    unit = text.strip("[]() ").lower().replace("µ", "u").replace("\u03bc", "u").replace(" ", "")
    return unit if unit in _UNITS else None


def _unglue(word: str) -> list[str]:
    """Part a known word from the end or the start of a longer one, as in "voltagemag"."""
    if word in _GLUED:
        return [word]
    base = word.rstrip("0123456789")
    if base != word and (base in _GLUED or base in _FREQUENCY | _ROCOF | _STATUS or len(_unglue(base)) > 1):
        return [*_unglue(base), word[len(base) :]]
    for known in _GLUED:
        rest = word.removesuffix(known)
        short_is_safe = rest in _GLUED or _LETTER.fullmatch(rest) or rest[-1:].isdigit() or rest in _FILLER
        if rest != word and (len(known) > 4 or short_is_safe):
            return [*_unglue(rest), known]
        rest = word.removeprefix(known)
        if rest != word and (rest.isdigit() or rest in _GLUED or _LETTER.fullmatch(rest)):
            return [known, rest]
    return [word]


def split_words(name: str) -> list[str]:
    """Lower-case words with no accents, parted at punctuation and in camelCase."""
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"(?i)d\W?f\s*[/_]\s*dt", " dfdt ", plain)
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z\d])(?=[A-Z][a-z]{2})", " ", plain)
    return [part for word in re.findall(r"[^\W_]+", plain.lower()) for part in _unglue(word)]


def _take_unit(name: str) -> tuple[str, str]:
    """The name without its unit, and the unit. A bare last word counts unless it may be a phase or a letter."""
    for found in reversed(list(re.finditer(r"[\[(]([^\[\]()]*)[\])]", name))):
        if unit := unit_of(found[1]):
            return name[: found.start()] + name[found.end() :], unit
    bare = re.search(r"(?i)(?:^|[\s_,:-])(m?hz[/_]s)$", name) or re.search(r"(?:^|[\s_,/:-])([^\s_,/:-]+)$", name)
    unit = unit_of(bare[1].replace("_", "/")) if bare else None
    if bare and unit and unit not in ("a", "v", "va", "ma", "s", "w") and _UNITS[unit][0] != "time":
        return name[: bare.start()], unit
    return name, ""


def is_time_name(name: str) -> bool:
    words = split_words(name)
    return any(word in _TIME and (word not in ("t", "data") or len(words) < 3) for word in words)


def is_terminal_name(name: str) -> bool:
    words = split_words(name)
    return any(_TERMINAL.fullmatch("".join(words[start:])) for start in range(min(len(words), 3)))


def _quantity(words: list[str], unit_kind: str) -> str:
    if unit_kind in _QUANTITIES:
        return unit_kind
    for word in reversed(words):
        for quantity, known in _QUANTITIES.items():
            if word in known:
                return quantity
    for pattern in (_LETTER, _LINE):
        for word in reversed(words):
            if found := pattern.fullmatch(word):
                return "current" if found["letter"] in "ic" else "voltage"
    return ""


def _without(words: Sequence[str], known: frozenset[str]) -> tuple[str, ...]:
    return tuple(word for word in words if word not in known)


def _part(words: list[str], unit_kind: str) -> tuple[str, list[str]]:
    """The part of a phasor that the words name, and the other words."""
    for index in reversed(range(len(words))):
        for part, known in _PARTS.items():
            if words[index] in known:
                return part, words[:index] + words[index + 1 :]
    for index in reversed(range(len(words))):
        found = _LETTER_AND_PART.fullmatch(words[index])
        if found and not (words[-1] == "phase" or words[index + 1 :] in (["m"], ["a"])):
            stem = [*words[:index], found["stem"] + found["number"], *words[index + 1 :]]
            if found["stem"] == "p" and (code := re.fullmatch(r"[a-z]{0,3}([vi])h?", stem[-1])):
                stem[-1] = code[1]  # openPDC ends a tag with the maker's code and V, VH, I or IH
            if found["part"] == "m":
                return "magnitude", stem
            return "angle" if unit_kind in ("deg", "rad") and found["stem"] == "p" else "short-angle", stem
    if len(words) > 1 and _quantity(words[:-1], "") and words[-1] in ("m", "a", "phase", "ph"):
        return {"m": "magnitude", "a": "short-angle"}.get(words[-1], "angle"), words[:-1]
    return "", words


def _not_a_phasor(words: list[str], unit: str) -> Meaning | None:
    kind, present = _UNITS.get(unit, ("", 1.0))[0], set(words)
    if present & (_STATUS | _VALID | _INVALID) and not kind:
        last = next(word for word in reversed(words) if word in _STATUS | _VALID | _INVALID)
        role = "valid" if present & _VALID else "invalid" if present & _INVALID else "stat"
        rest = _without(words, _STATUS | _VALID | _INVALID | _words("word is data hex code"))
        if present & _NOT_STATUS:
            return Meaning("other", "", unit, ())
        if words.index(last) >= len(words) - 2 or not _part(words, kind)[0]:
            return Meaning(role, "", unit, rest)
    rest = _without(words, _ROCOF | _FREQUENCY | _DEVIATION | _FILLER | _words("rate change d"))
    named = present & (_FREQUENCY - {"f"}) or ("f" in present and not _quantity(words, kind))
    if kind == "rocof" or present & _ROCOF or (named and present & _words("rate change d")):
        return Meaning("rocof", "", unit, rest)
    if named or kind == "frequency":
        role = "other" if present & _words("nominal nom fnom rate sampling") else "frequency"
        return Meaning(role, "", unit, rest)
    return None


@lru_cache(maxsize=4096)
def meaning_of(name: str) -> Meaning:
    bare, unit = _take_unit(re.sub(r"^\[\d+\]", "", name))  # historians put the number of a point first
    words = split_words(bare)
    part, rest = _part(words, "")
    if (unit == "va" and part) or (unit == "a" and (part == "angle" or _quantity(rest, "") == "voltage")):
        words, unit = split_words(name), ""  # "Voltage (A)" names a phase
    return replace(_read_words(words, unit), words=tuple(words))


def _read_words(words: list[str], unit: str) -> Meaning:
    kind = _UNITS.get(unit, ("", 1.0))[0]
    if kind in ("other", "time"):
        return Meaning("other", "", unit, ())
    part, rest = _part(words, kind)
    explicit = any(word in known for word in words[-2:] for known in _PARTS.values())
    signal = _not_a_phasor(words, unit)
    if signal and not (explicit and signal.role in ("frequency", "rocof")):
        return signal
    quantity = _quantity(rest, kind)
    if set(words[-2:]) & _OTHER or (set(words) & _OTHER and not (part and quantity)):
        return Meaning("other", "", unit, ())
    if kind in ("deg", "rad"):
        part = "short-angle" if part == "short-angle" else "angle"
    elif kind and part in ("", "short-angle") and (quantity or part):
        part, rest = "magnitude", words
    elif not part and words[-1:] == ["phase"]:
        part, rest = "angle", words[:-1]
    return Meaning(part or ("phasor" if quantity else ""), quantity, unit, tuple(rest))
