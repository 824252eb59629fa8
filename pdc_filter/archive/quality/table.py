"""Adds the hours up: a row for each PMU and day, one for each PMU, and one for all."""

import math
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pdc_filter.archive.quality.counting import Counts
from pdc_filter.archive.selection import Selection, listed
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout
from pdc_filter.history.summaries import CLASSES, DELAY_BOUNDS_MS, Hour, Span, percentile_ms, summarised_span_s
from pdc_filter.recovery.channels import Floats, Ints

Row = dict[str, Any]
Pmu = tuple[str, int, str]
"""Source, IDCODE and station."""

_SUMS = (*CLASSES, "suspect", "restored")
_PERCENTILES = (50, 95, 99)

COLUMNS = (
    *("date", "source", "station", "idcode", "availability", "expected", *CLASSES, "longest_gap_s", "suspect"),
    *("restored", *(f"delay_p{percent}_ms" for percent in _PERCENTILES), "filter_down_s"),
)


@dataclass
class Table:
    """Rows have `COLUMNS`, with None for what is not known or does not apply. Availability is in percent.

    Attributes:
        pmus: over the whole period, the least available first.
        filter_down: in order.
        warnings: of what the figures may lack.
    """

    days: list[Row]
    pmus: list[Row]
    total: Row
    filter_down: list[Span]
    warnings: list[str]


class _Day:
    """Arrays are by the number of a PMU, and grow as more are met. `restored` is NaN where it is not known."""

    def __init__(self) -> None:
        self.sums: Floats = np.zeros((len(_SUMS), 0))
        self.longest_gap_s: Floats = np.zeros(0)
        self.delays: dict[str, Ints] = defaultdict(lambda: np.zeros(len(DELAY_BOUNDS_MS), np.int64))  # by source

    def add(self, hour: Hour, numbers: Ints, pmu_count: int) -> None:
        self.fit(pmu_count)
        for sums, name in zip(self.sums, _SUMS, strict=True):
            np.add.at(sums, numbers, math.nan if hour[name] is None else np.array(hour[name], float))
        np.maximum.at(self.longest_gap_s, numbers, np.array(hour["longest_gap_s"], float))
        for source, first, counts in hour["delays"]:
            self.delays[source][first : first + len(counts)] += counts

    def fit(self, pmu_count: int) -> None:
        if more := pmu_count - len(self.longest_gap_s):
            self.sums = np.pad(self.sums, ((0, 0), (0, more)))
            self.longest_gap_s = np.pad(self.longest_gap_s, (0, more))


def add_up(counts: Counts, path: Path, selection: Selection) -> Table:
    """Raises PdcFilterError if there is nothing to count."""
    numbers: dict[Pmu, int] = {}
    days: dict[str, _Day] = defaultdict(_Day)
    for hour in counts.hours:
        pmus = zip(hour["source"], hour["idcode"], hour["station"], strict=True)
        places = np.array([numbers.setdefault(pmu, len(numbers)) for pmu in pmus], np.int64)
        days[layout.day_name(hour["start_s"])].add(hour, places, len(numbers))
    chosen = sorted(pmu for pmu in numbers if _is_chosen(pmu, selection))
    whole, rows, down = _Day(), [], counts.filter_down()
    whole.fit(len(numbers))
    for date, day in sorted(days.items()):
        day.fit(len(numbers))
        rows += _rows(day, chosen, numbers, date, _down_s(down, date) if counts.running else None)
        whole.sums += day.sums
        np.maximum(whole.longest_gap_s, day.longest_gap_s, out=whole.longest_gap_s)
        for source, delays in day.delays.items():
            whole.delays[source] += delays
    sources = sorted({source for source, _, _ in numbers})
    if sources and selection.source not in (None, *sources):
        raise PdcFilterError(
            f"{path} has no source called {selection.source!r} in its summaries; give --source {listed(sources)}"
        )
    if numbers:
        selection.require_pmus(path, {idcode for _, idcode, _ in numbers})
    if not rows and counts.warnings:
        raise PdcFilterError(f"there is nothing to count: {counts.warnings[0]}")
    if not rows:
        raise selection.nothing_in(path, *summarised_span_s(path))
    down_s = round(sum(until_s - since_s for since_s, until_s in down), 1) if counts.running else None
    places = np.array([numbers[pmu] for pmu in chosen])
    delays = np.sum([whole.delays[source] for source in {source for source, _, _ in chosen}], axis=0)
    figures = _figures(whole.sums[:, places].sum(axis=1).tolist(), whole.longest_gap_s[places].max(), _delays(delays))
    total = dict.fromkeys(COLUMNS) | figures | {"filter_down_s": down_s}
    return Table(
        rows, sorted(_rows(whole, chosen, numbers, None, down_s), key=_good_share), total, down, counts.warnings
    )


def _good_share(row: Row) -> float:
    return float(row["good"] / row["expected"])


def _is_chosen(pmu: Pmu, selection: Selection) -> bool:
    return selection.source in (None, pmu[0]) and (not selection.pmus or pmu[1] in selection.pmus)


def _rows(day: _Day, pmus: list[Pmu], numbers: dict[Pmu, int], date: str | None, down_s: float | None) -> list[Row]:
    sums, longest_s = day.sums.T.tolist(), day.longest_gap_s.tolist()
    delays = {source: _delays(day.delays[source]) for source in {source for source, _, _ in pmus}}
    rows = []
    for source, idcode, station in pmus:
        k = numbers[source, idcode, station]
        if any(sums[k][: len(CLASSES)]):
            names = {"date": date, "source": source, "station": station, "idcode": idcode}
            rows.append(names | _figures(sums[k], longest_s[k], delays[source]) | {"filter_down_s": down_s})
    return rows


def _figures(sums: list[float], longest_gap_s: float, delays: Row) -> Row:
    counts = {name: None if math.isnan(value) else int(value) for name, value in zip(_SUMS, sums, strict=True)}
    expected = int(sum(sums[: len(CLASSES)]))
    availability = 10**6 * (counts["good"] or 0) // expected / 10**4  # rounded down, so that only all is 100
    classes = {name: counts.pop(name) for name in CLASSES}
    return (
        {"availability": availability, "expected": expected, **classes, "longest_gap_s": float(longest_gap_s)}
        | counts
        | delays
    )


def _delays(counts: Ints) -> Row:
    found = {percent: percentile_ms(counts, percent / 100) for percent in _PERCENTILES}
    return {f"delay_p{percent}_ms": None if math.isnan(ms) else round(ms, 1) for percent, ms in found.items()}


def _down_s(down: list[Span], date: str) -> float:
    start_s = layout.day_start_s(date)
    return round(
        sum(max(min(until_s, start_s + layout.DAY_S) - max(since_s, start_s), 0) for since_s, until_s in down), 1
    )
