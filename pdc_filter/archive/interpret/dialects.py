"""How known programs name their columns. These entries are tried ahead of the general guesses in `names`.

A heading is a column's header cells, one a line. A dialect applies when one heading has its signature and its rules
read at least half of the headings. The first rule that matches a whole heading says what the column holds. Its
groups are `device`, the PMU; `phasor` and `end`, equal for the halves of one phasor; and `unit`.

A Parquet file that was made from a table has the lines of each heading on one, so those forms are allowed for too.
The entries were built from the programs' public source, manuals and exported files.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

LONGEST_HEADING = 400  # letters; the rest of a longer one is prose, and would only cost time


@dataclass(frozen=True)
class Signal:
    """What a dialect says of one column.

    Attributes:
        role: "magnitude", "angle", "real", "imaginary", "frequency", "rocof", "stat" or "other".
        quantity: "voltage", "current", or "" if the name does not say.
        device: the PMU; "" for the file's only one, and None if the name does not say.
        phasor: equal for the two halves of a phasor, within one device.
        unit: as the name spells it, or "".
    """

    role: str
    quantity: str = ""
    device: str | None = None
    phasor: str = ""
    unit: str = ""


class Rule(NamedTuple):
    pattern: str
    role: str
    quantity: str = ""


@dataclass(frozen=True)
class Dialect:
    """One program's names.

    Attributes:
        signature: a pattern that is found in some heading.
        frame: what surrounds the pattern of every rule, which stands at "<>".
        angle_unit: what the program writes, for angles that show no unit themselves.
        status: how it spells STAT: "dec", "hex", or "gsf" for decimal with GSF's bits above the sixteenth.
        in_full: it writes every digit of a number.
    """

    name: str
    signature: str
    frame: str
    rules: tuple[Rule, ...]
    angle_unit: str = ""
    status: str = ""
    in_full: bool = False

    @cached_property
    def _patterns(self) -> list[re.Pattern[str]]:
        return [re.compile(self.frame.replace("<>", f"(?:{rule.pattern})"), re.IGNORECASE) for rule in self.rules]

    def read(self, heading: str) -> Signal | None:
        for rule, pattern in zip(self.rules, self._patterns, strict=True):
            if found := pattern.fullmatch(heading[:LONGEST_HEADING]):
                groups = found.groupdict("")
                phasor = groups.get("phasor", "") + groups.get("end", "")
                return Signal(rule.role, rule.quantity, groups.get("device"), phasor.lower(), groups.get("unit", ""))
        return None


OWN = Dialect(
    name="pdc-filter",
    signature=r"^Time \[UTC \S+/s \S+Hz v\d+\]$",
    frame="<>",
    rules=(
        Rule(r"(?:(?P<device>[^:]+):)?.* \[as received\]", "other"),
        Rule(r"(?P<device>[^:]+):(?P<phasor>.*) magnitude \[(?P<unit>V)\]", "magnitude", "voltage"),
        Rule(r"(?P<device>[^:]+):(?P<phasor>.*) magnitude \[(?P<unit>A)\]", "magnitude", "current"),
        Rule(r"(?P<device>[^:]+):(?P<phasor>.*) angle of current \[(?P<unit>deg)\]", "angle", "current"),
        Rule(r"(?P<device>[^:]+):(?P<phasor>.*) angle \[(?P<unit>deg)\]", "angle"),
        Rule(r"(?P<device>[^:]+):.* \[(?P<unit>Hz)\]", "frequency"),
        Rule(r"(?P<device>[^:]+):.* \[(?P<unit>Hz/s)\]", "rocof"),
        Rule(r"(?P<device>[^:]+):.* \[dec\]", "stat"),
    ),
    status="dec",
    in_full=True,
)

# openPDC and openHistorian. Old tags are ORG_DEVICE-PM1:ABBV and ORG_DEVICE:ABBF, with the maker's letters before
# the signal's. New ones are ORG_DEVICE:BUS1_V1_500.MAG or ORG_DEVICE-BUS1_V1_500:MAG, and ORG_DEVICE:FREQ.
# Signal references are DEVICE-PM1 and DEVICE-FQ. A point's number may come before the tag, and its description after.
_MAKER = r"(?:[a-z]{2,4}_?)??"
_LEVEL = r"[012abcn_]?(?:_\d+)?"  # the phase and the base voltage that end a new tag's label
GPA = Dialect(
    name="openPDC and openHistorian",
    signature=r"(?:-P[MA]\d+|[:.](?:MAG|ANG)|:FREQ|-FQ|_\S+:[a-z]{0,4}F)(?:[:\s]|$)",
    frame=r"(?:\[\d+\]\s*)?(?P<device>[^\s:]+?)<>(?:\s[\s\S]*)?",
    rules=(
        Rule(r"-PM(?P<phasor>\d+):\w*(?:V|VPHM|VoltageMagnitude)", "magnitude", "voltage"),
        Rule(r"-PM(?P<phasor>\d+):\w*(?:I|IPHM|CurrentMagnitude)", "magnitude", "current"),
        Rule(r"-PA(?P<phasor>\d+):\w*(?:VH|VPHA|VoltageAngle)", "angle", "voltage"),
        Rule(r"-PA(?P<phasor>\d+):\w*(?:IH|IPHA|CurrentAngle)", "angle", "current"),
        Rule(r"-PM(?P<phasor>\d+)(?::\w*)?", "magnitude"),
        Rule(r"-PA(?P<phasor>\d+)(?::\w*)?", "angle"),
        Rule(rf"(?::|-(?=\S*:MAG))(?P<phasor>\S+_V{_LEVEL})[:.]MAG", "magnitude", "voltage"),
        Rule(rf"(?::|-(?=\S*:MAG))(?P<phasor>\S+_I{_LEVEL})[:.]MAG", "magnitude", "current"),
        Rule(r"(?::|-(?=\S*:MAG))(?P<phasor>\S+)[:.]MAG", "magnitude"),
        Rule(r"(?::|-(?=\S*:ANG))(?P<phasor>\S+)[:.]ANG", "angle"),
        Rule(rf"-DF|:DFDT|:{_MAKER}(?:DF|DeltaFrequency)", "rocof"),
        Rule(rf"-FQ|:FREQ|:{_MAKER}(?:F|Frequency)", "frequency"),
        Rule(rf"-SF|:FLAG|:{_MAKER}(?:S|StatusFlags)", "stat"),
        Rule(r"-(?:AV|DV|CV|ST|QF|AL)\d*(?::\w*)?|:(?:ALOG|DIGI|CALC|QUAL|ALRM)\d*|:(?:STAT|ST)\d+", "other"),
        Rule(rf":{_MAKER}(?:[AD]\d+|Analog\d*|Digital\d*)|:[a-z]{{3}}Q", "other"),
    ),
    angle_unit="deg",
    status="gsf",
)

# The old tags again, after R, SQL or a person has turned their punctuation into dots, underscores or spaces.
GPA_REWRITTEN = replace(
    GPA,
    signature=r"[\W_]PM\d+[\W_]+[a-z]{0,4}[VI]$",
    frame=r"(?:X?[\W_]*\d+[\W_]+)?(?P<device>.+?)[\W_]+<>",
    rules=(
        Rule(r"PM(?P<phasor>\d+)[\W_]+[a-z]{0,4}V", "magnitude", "voltage"),
        Rule(r"PM(?P<phasor>\d+)[\W_]+[a-z]{0,4}I", "magnitude", "current"),
        Rule(r"PA(?P<phasor>\d+)[\W_]+[a-z]{0,4}[VI]H", "angle"),
        Rule(r"[a-z]{0,3}DF", "rocof"),
        Rule(r"[a-z]{0,3}F", "frequency"),
        Rule(r"[a-z]{0,3}S", "stat"),
    ),
)

# Its "stream debug capture". The last column, EOF, holds the time again in .NET ticks.
CONNECTION_TESTER = Dialect(
    name="PMU Connection Tester",
    signature=r"^EOF$| (?:Voltage|Current)\d+ Angle \S",
    frame=r"(?P<device>.+?) <>",
    rules=(
        Rule(r"Voltage(?P<phasor>\d+) Magnitude(?: .*)?", "magnitude", "voltage"),
        Rule(r"Current(?P<phasor>\d+) Magnitude(?: .*)?", "magnitude", "current"),
        Rule(r"(?:Voltage|Current)(?P<phasor>\d+) Angle(?: .*)?", "angle"),
        Rule(r"(?:Analog|Digital)\d+(?: .*)?", "other"),
        Rule(r"Frequency", "frequency"),
        Rule(r"DfDt", "rocof"),
        Rule(r"Status", "stat"),
    ),
    angle_unit="deg",
    status="hex",
)

# Its SQL tables, one for each PMU: ts, f, dfdt, v_NAME_m, v_NAME_a. Extracts often shorten v_NAME to va1 or v1.
PHASORPOINT = Dialect(
    name="PhasorPoint",
    signature=r"^ts(?:_local|_utc)?$",
    frame=r"(?P<device>)<>",
    rules=(
        Rule(r"(?P<phasor>v\w*)_m", "magnitude", "voltage"),
        Rule(r"(?P<phasor>i\w*)_m", "magnitude", "current"),
        Rule(r"(?P<phasor>[vi]\w*)_a", "angle"),
        Rule(r"f", "frequency"),
        Rule(r"dfdt", "rocof"),
    ),
    angle_unit="rad",
)

# WECC JSIS CSV. Four rows give each signal's name, type, unit and description. P stands for positive sequence.
JSIS = Dialect(
    name="JSIS CSV",
    signature=r"^.*\n(?:Type|T|[VI][PABC][MA])\n| [VI]P[MA] \[",
    frame=r".*(?:\n| (?=\S+ \[))<>(?:\n| \[)(?P<unit>[^\]\n]*)(?:[\]\n].*)?",
    rules=(
        Rule(r"(?P<phasor>V[PABCNZ012])M", "magnitude", "voltage"),
        Rule(r"(?P<phasor>I[PABCNZ012])M", "magnitude", "current"),
        Rule(r"(?P<phasor>V[PABCNZ012])A", "angle", "voltage"),
        Rule(r"(?P<phasor>I[PABCNZ012])A", "angle", "current"),
        Rule(r"F", "frequency"),
        Rule(r"RCF|ROCOF", "rocof"),
        Rule(r"P|Q|S|D|SC|OTHER", "other"),
    ),
)

# An element's name stands over its variable, as "m:u1 in p.u." or "m:phii:bus1:A in deg", or over the description.
_VARIABLE = r"[a-z]:|[ui][l1]?, |Electrical|Voltage|Current|Positive-|Line-"  # how one starts
POWERFACTORY = Dialect(
    name="PowerFactory",
    signature=r"\bb:tnow\b|[\n ]Time in s$",
    frame=rf"(?:(?P<device>.*?)(?:\n| (?={_VARIABLE})))?<>(?P<end>(?::\w+)*)(?: in (?P<unit>.+))?",
    rules=(
        Rule(r"[mn]:u(?:l|1l?|(?P<phasor>[02]))?|s:ut", "magnitude", "voltage"),
        Rule(r"[mn]:phiu(?:1|(?P<phasor>[02]))?", "angle", "voltage"),
        Rule(r"[mn]:u(?:1|(?P<phasor>[02]))?r", "real", "voltage"),
        Rule(r"[mn]:u(?:1|(?P<phasor>[02]))?i", "imaginary", "voltage"),
        Rule(r"[mn]:i(?:1|(?P<phasor>[02]))?|s:cur1", "magnitude", "current"),
        Rule(r"[mn]:phii(?:1|(?P<phasor>[02]))?", "angle", "current"),
        Rule(r"[mn]:i(?:1|(?P<phasor>[02]))?r", "real", "current"),
        Rule(r"[mn]:i(?:1|(?P<phasor>[02]))?i", "imaginary", "current"),
        Rule(r"[mns]:fe(?:hz)?|Electrical Frequency", "frequency"),
        Rule(r"(?:.*Voltage|u[l1]?), Magnitude", "magnitude", "voltage"),
        Rule(r"(?:.*Voltage|u[l1]?), Angle", "angle", "voltage"),
        Rule(r"(?:.*Current|i1?), Magnitude(?:/.*?)?", "magnitude", "current"),
        Rule(r"(?:.*Current|i1?), Angle(?:/.*?)?", "angle", "current"),
        Rule(r"[a-z]:\w+", "other"),
    ),
    angle_unit="deg",
)

DIALECTS = (OWN, CONNECTION_TESTER, JSIS, POWERFACTORY, GPA, GPA_REWRITTEN, PHASORPOINT)


def _with_whole_devices(headings: Sequence[str], signals: list[Signal | None]) -> list[Signal | None]:
    """A hyphen ends the device in ORG_BAY-BUS_V1:MAG, but not if a frequency or a status names ORG_BAY-2."""
    known = {signal.device for signal in signals if signal and signal.role in ("frequency", "stat")}
    whole = list(signals)
    for index, (heading, signal) in enumerate(zip(headings, signals, strict=True)):
        if signal is None or not signal.device:
            continue
        tag = heading[:LONGEST_HEADING].partition(signal.device)[2].partition(":")[0]
        longer = [signal.device + tag[: cut.start()] for cut in re.finditer("-", tag)]
        device = next((name for name in longer[::-1] if name in known), signal.device)
        whole[index] = replace(signal, device=device)
    return whole


def read_headings(headings: Sequence[str], others: Sequence[str] = ()) -> tuple[Dialect | None, list[Signal | None]]:
    """The dialect of these columns, and what it says of each. `others`, such as the time, may hold its signature."""
    for dialect in DIALECTS:
        signature = re.compile(dialect.signature, re.IGNORECASE)
        if any(signature.search(heading[:LONGEST_HEADING]) for heading in (*others, *headings)):
            signals = [dialect.read(heading) for heading in headings]
            if any(signals) and 2 * sum(signal is not None for signal in signals) >= len(signals):
                return dialect, _with_whole_devices(headings, signals)
    return None, [None] * len(headings)


def read_point_tags(names: Sequence[str]) -> list[Signal | None]:
    """What each name says as a GPA point tag or signal reference, or None. All are None unless most are tags."""
    dialect, signals = read_headings(names)
    return signals if dialect is GPA else [None] * len(names)
