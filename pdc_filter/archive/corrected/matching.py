"""Which of the user's tables are about a recorded stream.

A stream takes the tables of the source that has its address, or else its IDCODE. If no source has either, it takes
every table that is about one of its PMUs, as a recording of a concentrated stream needs.
"""

from collections.abc import Sequence
from dataclasses import replace

from c37118 import PmuConfig
from c37118.capture import StreamKey
from pdc_filter.conditioning.corrections.configuration import declarations
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.conditioning.plan import PmuCorrection, SourceCorrections
from pdc_filter.conditioning.wiring import Wiring
from pdc_filter.errors import PdcFilterError

_MOST_DESCRIBED = 6


def tables_for(key: StreamKey, pmus: Sequence[PmuConfig], sources: Sequence[SourceCorrections]) -> list[PmuCorrection]:
    """The tables that are about this stream's PMUs. Raises PdcFilterError if two sources could be the stream's."""
    candidates = (
        [source for source in sources if (str(key.source), key.idcode) in source.links]
        or [source for source in sources if any(idcode == key.idcode for _, idcode in source.links)]
        or [source for source in sources if not source.links]
    )
    idcodes = {pmu.idcode for pmu in pmus}
    if candidates and len({source.tables for source in candidates}) > 1:
        names = ", ".join(source.name for source in candidates[:_MOST_DESCRIBED])
        raise PdcFilterError(f"IDCODE {key.idcode} could be any of the sources {names}; choose with --corrections-of")
    if candidates:
        return [table for table in candidates[0].tables if table.idcode is None or table.idcode in idcodes]
    return [table for source in sources for table in source.tables if table.block is None and table.idcode in idcodes]


def tables_for_rows(name: str, pmus: Sequence[PmuConfig], sources: Sequence[SourceCorrections]) -> list[PmuCorrection]:
    """For a file that has no stream IDCODE, and whose PMUs may only be counted from 1.

    Such a count must not pass for a factory's IDCODE. So a table is then taken by a PMU of its `station` or its
    source's name, or else only if it comes from the one source that the user has given.
    """
    if [pmu.idcode for pmu in pmus] != list(range(1, len(pmus) + 1)):
        return tables_for(StreamKey(-1), pmus, sources)
    blocks = {pmu.station.casefold(): block for block, pmu in enumerate(pmus, 1)}
    named = [
        replace(table, idcode=None, block=blocks[station.casefold()])
        for source in sources
        for table in source.tables
        for station in {table.station or "", source.name if len(source.tables) == 1 else ""}
        if station and station.casefold() in blocks
    ]
    if named:
        return named
    given = [source for source in sources if source.tables]
    if len(given) > 1 or (given[0].links and len(sources) > 1):
        raise PdcFilterError(f"{name} has no IDCODEs, and no PMU is named as a source is; choose with --corrections-of")
    if len(pmus) == len(given[0].tables) == 1:
        return [replace(given[0].tables[0], idcode=None, block=1)]
    return [table for table in given[0].tables if table.idcode is None or table.idcode <= len(pmus)]


def wirings_for(name: str, tables: Sequence[PmuCorrection], pmus: Sequence[PmuConfig]) -> tuple[Wiring | None, ...]:
    wirings, problems = resolve(tables, pmus)
    if problems:
        raise PdcFilterError(f"{name}: {problems[0]}")
    return wirings


def unused_tables(
    name: str, sources: Sequence[SourceCorrections], used: Sequence[PmuCorrection], idcodes: str
) -> list[str]:
    """A warning about the tables that are about no PMU here. Raises PdcFilterError if all are."""
    if not used:
        raise PdcFilterError(f"no [[source.pmu]] table is about a PMU of {name}, whose IDCODEs are {idcodes}")
    steps = {replace(table, idcode=None, block=None) for table in used}
    tables = (table for source in sources for table in source.tables)
    unused = [table.subject for table in tables if replace(table, idcode=None, block=None) not in steps]
    more = f" and {len(unused) - 1} more" * (len(unused) > 1)
    return [f"{name} has no PMU for the correction of {unused[0]}{more}"] if unused else []


def described(pmus: Sequence[PmuConfig]) -> list[str]:
    lines = list(declarations(pmus))
    return lines[:_MOST_DESCRIBED] + [f"and {len(lines) - _MOST_DESCRIBED} more"] * (len(lines) > _MOST_DESCRIBED)
