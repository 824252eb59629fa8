"""What the name of a column says about it, where no dialect knows the name."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

from pdc_filter.archive.interpret.dialects import LONGEST_HEADING
from pdc_filter.archive.interpret.units import NO_UNIT, Unit, unit_of


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_PARTS = {
    "magnitude": _words("mag magn magnitude magnitudes magnitud mod modulo module abs rms amplitude betrag"),
    "angle": _words("ang angle angles angulo winkel phasenwinkel theta phi arg"),
    "real": _words("real re realteil"),
    "imaginary": _words("imag imaginary im imaginarteil"),
}
_PART_WORDS = frozenset[str]().union(*_PARTS.values())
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
_NOT_STATUS = _words("time breaker cb brk switch digital digitals relay sync gps clock ip tcp udp")
_OTHER = _words("power potencia leistung mw mvar mva kw kvar pf thd sag swell digital digitals analog alog impedance")
_OTHER |= _words("length len port address addr ttl checksum")
_TIME = _words("time times timestamp timestamps stamp t ts date datetime tempo tiempo temps zeit zeitstempel uhrzeit")
_TIME |= _words("hora heure datum data fecha soc epoch utc seconds sec secs ticks unixtime tnow")
_FILLER = _words("phase phasor ph seq sequence pos neg zero positive negative part value val word of the dt")
_GLUED = sorted(
    (word for words in (*_PARTS.values(), *_QUANTITIES.values(), _FREQUENCY) for word in words if len(word) > 2),
    key=len,
    reverse=True,
)
_HAS_GLUED = re.compile("|".join(_GLUED))
_NEVER_FRAGMENTS = _words("magnitude magnitudes frequency frequencia frecuencia frequenz frequence")
_PLACES = _words("a b c n bus line feeder bay grid gen load pmu system node terminal phasea phaseb phasec posseq")
_ALSO_WORDS = _words("in inc up un um van var")  # each also spells a voltage or a current, as "In" does the neutral's
_NUMBERED = _FREQUENCY | _ROCOF | _STATUS
_CACHED_NAMES = 2 * 16_384  # each of the widest table, with and without its unit
# A voltage or current by letter: V, VA, V1, IAN, UL1, SEL's V1LPM, India's VR and IY.
_LETTER = re.compile(r"(?P<letter>[vui])(?:[abcnrypz]{0,2}|[abc]\d|l?\d{1,6}|l{1,2}n?|pos|neg|bus|ph)(?:[lswxyz]?pm)?")
# The same with the part as a last letter: Vm and Va, VAM and VAA, V1M, VPHM and VPHA, openPDC's PM1 and PA1.
_LETTER_AND_PART = re.compile(r"(?P<stem>[vui](?:[abcn]|\d|p|ph)?|p)(?P<part>[ma])(?P<number>\d{0,3})")
_LINE = re.compile(r"(?P<letter>[lc])[123]")  # micro-PMUs call voltages L1 and currents C1
_BRACKETS = re.compile(
    r"[\[({<\uff08\uff3b\uff5b\u3010\u3014\u3008\u300c]([^\[({<]{1,24}?)[\])}>\uff09\uff3d\uff5d\u3011\u3015\u3009\u300d]"
)
_BARE_UNITS = [
    re.compile(rf"(?i)(?:^|[\s_,/:-])({ending})$")
    for ending in (r"m?hz(?:[/_]|[ _]per[ _])s\w*", r"k[va][ _]rms|per[ _]unit", r"[^\s_,/:-]+")
]
_NO_BARE_UNITS = _words("a v va ma mv w vln vll vac vpp van aln aac varms valn vall vapp vaac")  # phases and signals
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
        stem: the words that the two halves of a phasor share.
        words: all the words but the unit.
    """

    role: str
    quantity: str
    unit: Unit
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


def _is_known(word: str) -> bool:
    return word in _GLUED or word in _FILLER or word in _PLACES or word[-1:].isdigit() or bool(_LETTER.fullmatch(word))


def _unglue(word: str) -> list[str]:
    """Part a known word from the end or the start of a longer one, as in "voltagemag" but not in "triangle"."""
    if word in _GLUED or not (_HAS_GLUED.search(word) or word.rstrip("0123456789") in _NUMBERED):
        return [word]
    base = word.rstrip("0123456789")
    parts = _unglue(base) if base != word else []
    if parts and (base in _GLUED or base in _NUMBERED or len(parts) > 1):
        return [*parts, word[len(base) :]]
    for known in _GLUED:
        rest = word.removesuffix(known)
        if rest != word and (known in _NEVER_FRAGMENTS or _is_known(rest)):
            return [*_unglue(rest), known]
        if rest != word and (inner := next((each for each in _GLUED if len(each) > 4 and rest.endswith(each)), "")):
            return [*_unglue(rest.removesuffix(inner)), inner, known]
        rest = word.removeprefix(known)
        if rest != word and (rest.isdigit() or rest in _GLUED or _LETTER.fullmatch(rest)):
            return [known, rest]
    return [word]


def split_words(name: str) -> list[str]:
    """Lower-case words with no accents, parted at punctuation and in camelCase."""
    return list(_split_words(name[:LONGEST_HEADING]))


@lru_cache(maxsize=_CACHED_NAMES)
def _split_words(name: str) -> tuple[str, ...]:
    plain = "".join(c for c in unicodedata.normalize("NFKD", name) if not unicodedata.combining(c))
    plain = re.sub(r"(?i)d\W?f\s*[/_]\s*dt", " dfdt ", plain)
    plain = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z\d])(?=[A-Z][a-z]{2})", " ", plain)
    return tuple(part for word in re.findall(r"[^\W_]+", plain.lower()) for part in _unglue(word))


def _take_unit(name: str) -> tuple[str, str]:
    """The name without its unit, and the unit. A bare last word counts unless it may be a phase or a letter."""
    for inside in reversed(list(_BRACKETS.finditer(name))):
        if unit_of(inside[1]):
            return name[: inside.start()] + name[inside.end() :], inside[1].strip()
    if (found := re.search(r"(?i)\sin\s+(\S.*)$", name)) and unit_of(found[1]):
        return name[: found.start()], found[1]
    for ending in _BARE_UNITS:
        found = ending.search(name)
        text = re.sub("(?i)(?<=z)_", "/", found[1]) if found else ""
        unit = unit_of(text)
        if found and unit and unit.kind != "time" and re.sub(r"[\W_]", "", text.lower()) not in _NO_BARE_UNITS:
            return name[: found.start()], text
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
            if found["part"] == "m":
                return "magnitude", stem
            return "angle" if unit_kind in ("deg", "rad") and found["stem"] == "p" else "short-angle", stem
    if len(words) > 1 and _quantity(words[:-1], "") and words[-1] in ("m", "a", "phase", "ph"):
        return {"m": "magnitude", "a": "short-angle"}.get(words[-1], "angle"), words[:-1]
    return "", words


def _status(words: list[str], unit: Unit) -> Meaning | None:
    present = set(words)
    said = [index for index, word in enumerate(words) if word in _STATUS or word in _VALID or word in _INVALID]
    if not said or unit.kind:
        return None
    if present & _NOT_STATUS:
        return Meaning("other", "", unit, ())
    if said[-1] < len(words) - 2 and _part(words, "")[0]:
        return None  # "Good Hope voltage magnitude"
    rest = _without(words, _STATUS | _VALID | _INVALID | _words("word is data hex code"))
    if present & _VALID:
        return Meaning("valid", "", unit, rest)
    return Meaning("invalid" if present & _INVALID else "stat", "", unit, rest)


def _frequency(words: list[str], unit: Unit) -> Meaning | None:
    present = set(words)
    rest = _without(words, _ROCOF | _FREQUENCY | _DEVIATION | _FILLER | _words("rate change d"))
    named = present & (_FREQUENCY - {"f"}) or ("f" in present and not _quantity(words, unit.kind))
    if unit.kind == "rocof" or present & _ROCOF or (named and present & _words("rate change d")):
        return Meaning("rocof", "", unit, rest)
    if not named and unit.kind != "frequency":
        return None
    if present & _words("nominal nom fnom rate sampling"):
        return Meaning("other", "", unit, rest)
    return Meaning("frequency", "", unit, rest)


def _phasor(words: list[str], unit: Unit) -> Meaning:
    part, rest = _part(words, unit.kind)
    quantity = _quantity(rest, unit.kind)
    if set(words[-2:]) & _OTHER or (set(words) & _OTHER and not (part and quantity)):
        return Meaning("other", "", unit, ())
    if not part and words[-1:] == ["phase"] and unit.kind in ("", "deg", "rad"):
        return Meaning("angle", quantity, unit, tuple(words[:-1]))
    if unit.kind in ("deg", "rad"):
        return Meaning("short-angle" if part == "short-angle" else "angle", quantity, unit, tuple(rest))
    if unit.kind and part in ("", "short-angle") and (quantity or part):
        return Meaning("magnitude", quantity, unit, tuple(words))
    return Meaning(part or "phasor" * bool(quantity), quantity, unit, tuple(rest))


def _without_prose(words: list[str], name: str) -> list[str]:
    """Without a word such as "in", unless it stands where a symbol would: "In mag", "Angle In", "Bay IN" or "In"."""

    def is_symbol(at: int) -> bool:
        if words[at + 1 :]:
            return words[at + 1] in _PART_WORDS or words[at + 1] in ("m", "a", "phase", "ph")
        return not at or words[at - 1] in _PART_WORDS or words[at].upper() in name

    return [word for at, word in enumerate(words) if word not in _ALSO_WORDS or is_symbol(at)]


def _read_words(words: list[str], unit: Unit) -> Meaning:
    if unit.kind in ("other", "time"):
        return Meaning("other", "", unit, ())
    ends_in_part = not _PART_WORDS.isdisjoint(words[-2:])
    frequency = _frequency(words, unit)
    if frequency and ends_in_part and frequency.role != "other":
        frequency = None  # "Bay F voltage magnitude"
    return _status(words, unit) or frequency or _phasor(words, unit)


@lru_cache(maxsize=_CACHED_NAMES)
def _meaning_of(name: str, unit_in_cells: Unit) -> Meaning:
    name = re.sub(r"^\[\d+\]", "", name[:LONGEST_HEADING])  # historians put the number of a point first
    bare, spelt = _take_unit(name)
    words = split_words(bare)
    part, rest = _part(words, "")
    letters = spelt.lower()
    if (letters == "va" and part) or (letters == "a" and (part == "angle" or _quantity(rest, "") == "voltage")):
        words, spelt = split_words(name), ""  # "Voltage (A)" names a phase
    unit = unit_in_cells if unit_in_cells.kind else unit_of(spelt) or NO_UNIT
    meaning = _read_words(words if unit.kind else _without_prose(words, name), unit)
    return replace(meaning, words=tuple(words))


def meaning_of(name: str, unit_in_cells: Unit = NO_UNIT) -> Meaning:
    """A unit that the cells state overrules the name's."""
    return _meaning_of(name, unit_in_cells)
