"""Writing a record back. Only repaired blocks change; every other count and bit is copied."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from pathlib import Path

import numpy as np

from c37118 import Stat
from pdc_filter.archive.content import Chunk
from pdc_filter.archive.formats.comtrade.header import Status
from pdc_filter.archive.formats.comtrade.read.recording import ComtradeRecording
from pdc_filter.archive.formats.comtrade.samples import LARGEST_COUNT, Rows, to_fit_a_field, unpack_bits
from pdc_filter.archive.formats.comtrade.schema import MARK_NAME
from pdc_filter.archive.formats.comtrade.write.writer import Blank, Draft, counts_are_whole, write_record
from pdc_filter.recovery.channels import Floats, Ints

_ESTIMATE_DECIMALS = 6  # of a count written as text; more would only lengthen the file


def rewrite_comtrade(
    path: Path, record: ComtradeRecording, repaired: Iterable[Chunk] | None, variant: str | None
) -> list[str]:
    """`repaired` has all the record's rows and any that were rebuilt; None makes a plain copy. Returns warnings.

    Estimates are marked in STAT, or in a status channel that is added for each PMU that has no STAT.
    """
    pmus = record.contents.pmus
    statuses = list(record.header.statuses)
    marks = {number: pmu.mark for number, pmu in enumerate(pmus) if pmu.stat is None and pmu.mark is not None}
    for number, pmu in enumerate(pmus):
        if repaired is not None and pmu.stat is None and pmu.mark is None:
            marks[number] = len(statuses)
            statuses.append(Status(f"{pmu.name}:{MARK_NAME}"))
    header = replace(record.header, statuses=tuple(statuses), nominal_hz=record.catalog.channels.nominal_hz)
    blank = Blank.of(len(statuses), (pmu.stat for pmu in pmus if pmu.stat is not None), marks.values())
    timing = record.timing
    draft = Draft(header, timing.rate, variant, blank, timing.first_slot, record.encoding, record.parts.notes)
    blocks = _original(record)
    if repaired is not None:
        blocks = (
            (chunk.slots, _patched(record, chunk, rows, marks)) for chunk, rows in _beside(repaired, blocks, blank)
        )
    return write_record(path, draft, blocks)


def _original(record: ComtradeRecording) -> Iterator[tuple[Ints, Rows]]:
    for slots, rows in record.slotted_rows():
        if not record.timing.stamped:
            rows.stamps[:] = np.nan
        yield slots, rows


def _beside(chunks: Iterable[Chunk], blocks: Iterator[tuple[Ints, Rows]], blank: Blank) -> Iterator[tuple[Chunk, Rows]]:
    """Each chunk with the record's samples for its slots, blank where the record has none."""
    block = next(blocks, None)
    assert block is not None, "a record without samples cannot be opened"
    analogs, statuses = block[1].counts.shape[1], block[1].bits.shape[1]
    last_bits = np.r_[block[1].bits[0], blank.raised[statuses:]]
    for chunk in chunks:
        size = len(chunk)
        stamps, counts = np.full(size, np.nan), np.full((size, analogs), np.nan)
        bits, absent = np.zeros((size, len(last_bits)), bool), np.ones(size, bool)
        while block is not None:
            slots, rows = block
            inside = slice(*slots.searchsorted([chunk.slots[0], chunk.slots[-1] + 1]))
            at = chunk.slots.searchsorted(slots[inside])
            stamps[at], counts[at], bits[at, :statuses] = rows.stamps[inside], rows.counts[inside], rows.bits[inside]
            absent[at] = False
            if inside.stop < len(slots):
                break
            block = next(blocks, None)
        blank.fill(bits, absent, last_bits)
        last_bits = bits[-1]
        yield chunk, Rows(stamps, stamps, counts, bits)


def _patched(record: ComtradeRecording, chunk: Chunk, rows: Rows, marks: dict[int, int]) -> Rows:
    columns, catalog = record.columns, record.catalog
    recorded, touched = rows.counts[:, columns.analogs], catalog.any_per_pmu(chunk.estimated)
    estimates = _fitted(record, columns.counts(chunk.values, recorded))
    discarded = touched[:, catalog.channels.pmu] & np.isnan(chunk.values)  # flagged, in a block that now looks good
    rows.counts[:, columns.analogs] = np.where(chunk.estimated, estimates, np.where(discarded, np.nan, recorded))
    columns.put_extras(chunk.extras, touched, rows)
    for number, pmu in enumerate(record.contents.pmus):
        changed = touched[:, number]
        if pmu.stat is None:
            rows.bits[:, marks[number]] |= chunk.stat[:, number] & int(Stat.DATA_MODIFIED) != 0
        elif changed.any():
            rows.bits[changed, pmu.stat : pmu.stat + 16] = unpack_bits(chunk.stat[changed, number, None].astype(int))
    return rows


def _fitted(record: ComtradeRecording, counts: Floats) -> Floats:
    """Counts that the record's data type can hold, and that are not its missing-value marker."""
    data_type = record.header.data_type
    if data_type == "FLOAT32":
        return counts
    if data_type != "ASCII":
        largest, unsigned = LARGEST_COUNT[data_type], record.markers.unsigned[record.columns.analogs]
        return np.clip(np.rint(counts), np.where(unsigned, 0, -largest), np.where(unsigned, 2 * largest + 1, largest))
    whole = counts_are_whole(record.header) & record.survey.whole[record.columns.analogs]
    counts = np.where(whole, np.rint(counts), to_fit_a_field(np.round(counts, _ESTIMATE_DECIMALS)))
    return np.where(counts == LARGEST_COUNT[data_type] + 1, LARGEST_COUNT[data_type], counts)
