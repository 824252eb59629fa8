"""The PMUs of a record, and which status channels are their STAT words.

A STAT word decides which values are replaced, so it goes to a PMU only on the evidence of a name. Writers spell that
name in several ways: for the tags ORG_ALPHA-PM1:ABBV, openHistorian calls the word ALPHA, ORG_ALPHA or ORG_ALPHA_ABBS.
"""

import dataclasses
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from pdc_filter.archive.formats.comtrade.header import Analog, Header, Status
from pdc_filter.archive.formats.comtrade.read.channels import find_phasors, read_fields
from pdc_filter.archive.formats.comtrade.schema import MARK_NAME
from pdc_filter.archive.formats.table import TableOptions
from pdc_filter.archive.interpret.fields import MEASURED, Field
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats

_BREAK = re.compile(r"[\s_!.:-]")
_SIGNAL = re.compile(r"[_-](?:[A-Z]{3}S|SF|FLAG|STATUSFLAGS)$")  # what ends the point tag of a status word
_IDCODE = re.compile(r"IDCODE (\d{1,5})")  # the circuit component that we give a STAT word
_MOST_PMUS = 8192  # more than a C37.118 frame holds with a phasor each
_MOST_BREAKS = 8  # in a station's name


@dataclass
class Pmu:
    """`stat` is the first of its sixteen STAT channels, and `mark` its `MARK_NAME` channel."""

    name: str
    stat: int | None = None
    mark: int | None = None
    idcode: int | None = None
    other_statuses: list[int] = dataclasses.field(default_factory=list)


@dataclass(frozen=True)
class Contents:
    """What a record's channels are.

    Attributes:
        fields, owners: for each analog channel, what it is, and the number of its PMU.
        time_quality: the first of its eight status channels.
        spare_words: the names of the STAT words that no PMU has.
        is_own: this program made the record, so its names and values are whatever devices sent.
    """

    fields: list[Field]
    owners: list[int]
    pmus: list[Pmu]
    time_quality: int | None
    spare_words: list[str]
    is_own: bool

    @property
    def measured(self) -> list[Field]:
        return [field for field in self.fields if field.role in MEASURED]

    @property
    def measured_pmus(self) -> list[int]:
        return [self.owners[field.column] for field in self.measured]


def understand(header: Header, counts: Floats, options: TableOptions) -> Contents:
    """`counts` (rows, analogs) are the first. Raises PdcFilterError if the channels are in doubt."""
    statuses = header.statuses
    words = {at: _owner(statuses[at]) for at in range(len(statuses) - 15) if _is_stat(statuses, at)}
    is_own = any(_IDCODE.fullmatch(statuses[at].component) for at in words)
    fields = read_fields(header.analogs, counts, options, may_be_tags=not is_own)
    _name_stations(header.analogs, fields, set(words.values()) - {""})
    find_phasors(fields)
    owners, pmus = _group(fields, header.station or "PMU")
    spare = _share_words(header, fields, owners, pmus, words)
    quality = next((at for at in range(len(statuses) - 15) if statuses[at].name.upper() == "TQ_CNT0"), None)
    firsts = [first for first in (quality, *(pmu.stat for pmu in pmus)) if first is not None]
    _share_statuses(statuses, pmus, {at for first in firsts for at in range(first, first + 16)})
    return Contents(fields, owners, pmus, quality, spare, is_own)


def _is_stat(statuses: Sequence[Status], at: int) -> bool:
    if statuses[at].name.upper().endswith("TRG1") and statuses[at + 15].name.upper().endswith("DTVLD"):
        return True
    return statuses[at].phase.upper() == "S0" and all(
        statuses[at + bit].phase.upper() == f"S{bit:X}" for bit in range(16)
    )


def _owner(first_bit: Status) -> str:
    name = first_bit.name
    if name.upper().endswith("TRG1"):
        name = name[:-4].rstrip(" :_-")
    return name.partition(":")[0].strip()


def _ends(name: str) -> list[str]:
    """Each end of the name that starts after a break."""
    return [name[found.end() :] for found in _BREAK.finditer(name)][:_MOST_BREAKS]


def _name_stations(analogs: Sequence[Analog], fields: list[Field], owners: set[str]) -> None:
    """Where a name gives no station that has a STAT word, its circuit component or its start may."""
    lengths = sorted({len(owner) for owner in owners}, reverse=True)
    for analog, field in zip(analogs, fields, strict=True):
        if field.origin == "dialect" or field.device in owners:
            continue
        if analog.component in owners:
            field.device = analog.component
        elif not field.device:
            field.device = next((analog.name[:size] for size in lengths if analog.name[:size] in owners), "")


def _group(fields: list[Field], default: str) -> tuple[list[int], list[Pmu]]:
    numbers: dict[str, int] = {}
    for field in fields:
        if field.role in MEASURED:
            numbers.setdefault(field.device or default, len(numbers))
    if len(numbers) > _MOST_PMUS:
        raise PdcFilterError(f"its channels name {len(numbers):,} PMUs, of {_MOST_PMUS:,} at most; export fewer")
    return [numbers.get(field.device or default, 0) for field in fields], [Pmu(name) for name in numbers]


def _aliases(header: Header, fields: list[Field], owners: list[int], pmus: list[Pmu]) -> Iterator[dict[str, set[int]]]:
    """The PMUs by each kind of name that a STAT word may call them, the surest kind first."""
    measured = [field.column for field in fields if field.role in MEASURED]
    tagged = {owners[at] for at in measured if fields[at].origin == "dialect"}
    for names in (
        [(pmu.name, number) for number, pmu in enumerate(pmus)],
        [(header.analogs[at].component, owners[at]) for at in measured if header.analogs[at].component],
        [(end, number) for number in tagged for end in _ends(pmus[number].name)],
    ):
        aliases: dict[str, set[int]] = {}
        for name, number in names:
            aliases.setdefault(name.upper(), set()).add(number)
        yield aliases


def _share_words(
    header: Header, fields: list[Field], owners: list[int], pmus: list[Pmu], words: dict[int, str]
) -> list[str]:
    """Give each STAT word to its PMU. Returns the owners of the rest."""
    spare = dict(words)

    def give(at: int, numbers: set[int]) -> None:
        pmu = pmus[min(numbers)] if len(numbers) == 1 else None
        if pmu and pmu.stat is None:
            pmu.stat = at
            stated = _IDCODE.fullmatch(header.statuses[at].component)
            pmu.idcode = int(stated[1]) & 0xFFFF if stated else None
            del spare[at]

    for aliases in _aliases(header, fields, owners, pmus):
        for at, owner in list(spare.items()):
            give(at, aliases.get(owner.upper()) or aliases.get(_SIGNAL.sub("", owner.upper()), set()))
    if len(pmus) == len(words) == len(spare) == 1:
        give(min(spare), {0})
    return list(spare.values())


def _share_statuses(statuses: Sequence[Status], pmus: list[Pmu], taken: set[int]) -> None:
    named = {pmu.name: pmu for pmu in pmus}
    for at, status in enumerate(statuses):
        if pmus and at not in taken:
            pmu = named.get(status.name.partition(":")[0].strip(), pmus[0])
            if status.name == f"{pmu.name}:{MARK_NAME}":
                pmu.mark = at
            else:
                pmu.other_statuses.append(at)
