"""The Prometheus metrics, read from a status when it is scraped, so that the frame path updates nothing."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, islice
from operator import attrgetter
from typing import Any, NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily, Metric
from prometheus_client.registry import Collector

from pdc_filter.recovery.detection import Cause
from pdc_filter.service.logs import printable
from pdc_filter.service.monitor import LATENCY_BOUNDS_S, ServiceStatus
from pdc_filter.service.web.health import Health, State, is_delivering

CONTENT_TYPE = "text/plain; version=0.0.4; charset=utf-8"
MAX_PMU_SERIES = 2000  # devices decide how many PMUs there are; every other label comes from the settings
_MAX_STATION_LENGTH = 64
_SAMPLES_PER_PIECE = 16  # the client library takes some 20 microseconds a sample

Rows = Iterable[tuple[tuple[str, ...], Any]]


class _Spec(NamedTuple):
    """A name that ends in `_total` is a counter. A value of None, or NaN, leaves its series out."""

    name: str
    value: Callable[[Any], float | None]
    help: str


_SERVICE = (
    _Spec("uptime_seconds", attrgetter("uptime_s"), "Time since the filter started."),
    _Spec("behind_seconds", attrgetter("behind_s"), "How long frames have waited for the filter itself."),
    _Spec("work_shed", attrgetter("shed"), "Kinds of work left out in order to catch up, from 0 to 5."),
    _Spec("faults_total", attrgetter("faults"), "Unexpected exceptions that were logged and survived."),
    _Spec("estimator_failures_total", attrgetter("engine.estimator_failures"), "Times a simpler estimate stood in."),
    _Spec("journal_drops_total", attrgetter("journal_drops"), "Journal records lost to a full or slow disk."),
    _Spec("archive_up", lambda s: s.archive and not s.archive.problem, "0 while the archive cannot be written."),
    _Spec("archive_drops_total", lambda s: s.archive and s.archive.drops, "Frames lost to the archive."),
    _Spec("archive_bytes", lambda s: s.archive and s.archive.size_bytes, "Size of the archive's captures."),
)
_SOURCE = (
    _Spec("source_up", is_delivering, "1 while the source delivers data."),
    _Spec("frames_in_total", attrgetter("counts.frames"), "Data frames received."),
    _Spec("blocks_flagged_total", attrgetter("counts.flagged"), "PMU blocks that came flagged in STAT."),
    _Spec("frames_duplicate_total", attrgetter("counts.duplicates"), "Frames for a slot that already had one."),
    _Spec("frames_stray_total", attrgetter("counts.strays"), "Frames with a wild timestamp or the wrong size."),
    _Spec("clock_jumps_total", attrgetter("counts.epochs"), "Clock jumps and leap seconds."),
    _Spec("rank", attrgetter("rank"), "Retained rank of the source's model."),
)
_LINK = (
    _Spec("link_connected", attrgetter("connected"), "1 while the link is connected."),
    _Spec("reconnects_total", attrgetter("reconnects"), "Reconnections."),
    _Spec("crc_errors_total", attrgetter("crc_errors"), "Frames dropped for a bad CRC."),
    _Spec("source_delay_seconds", attrgetter("delay_s"), "This machine's clock minus the newest timestamp."),
)
_OUTPUT = (
    _Spec("output_up", lambda output: output.problem is None, "0 while the output cannot send."),
    _Spec("frames_out_total", attrgetter("frames"), "Data frames sent."),
)
_CLIENTS = (
    _Spec("clients", attrgetter("clients"), "Connected clients."),
    _Spec("clients_dropped_total", attrgetter("dropped"), "Clients cut off for falling behind or flooding."),
    _Spec("clients_refused_total", attrgetter("refused"), "Clients turned away."),
    _Spec("unsent_datagrams_total", attrgetter("unsent_datagrams"), "UDP datagrams that could not be sent."),
)
_TALLY = (
    _Spec("slots_total", attrgetter("slots"), "Slots passed, sent or not."),
    _Spec("frames_lost_total", attrgetter("lost"), "Slots for which no frame had come."),
    _Spec("frames_rebuilt_total", attrgetter("rebuilt"), "Lost frames that were sent as estimates."),
    _Spec("frames_late_total", attrgetter("late"), "Frames that came after their slot had left."),
    _Spec("blocks_estimated_total", attrgetter("estimated"), "PMU blocks sent with estimates."),
    _Spec("blocks_given_up_total", attrgetter("given_up"), "PMU blocks that needed repair and got none."),
)
_PMU = (
    _Spec("pmu_availability_in_ratio", lambda row: row[0] / 100, "Usable share of five minutes, as received."),
    _Spec("pmu_availability_out_ratio", lambda row: row[1] / 100, "Usable share of five minutes, as sent."),
    _Spec("prediction_error_ratio", lambda row: row[2] / 100, "Recent one-step prediction error, as TVE."),
    _Spec("stand_in_bound_ratio", lambda row: row[3] / 100, "While others stand in for a PMU, its best 95% bound."),
)
_DETECTIONS = (_Spec("detections_total", float, "Episodes of suspect data, and grid events."),)
_STATES = (_Spec("pmus", float, "PMUs in each state."),)


class StatusCollector(Collector):
    """Gives each family in pieces of a few samples, so that no step of the exposition is long."""

    def __init__(self, status: ServiceStatus, health: Health, detections: Counter[Cause]) -> None:
        self._status, self._health, self._detections = status, health, detections

    def collect(self) -> Iterator[Metric]:
        status, engine = self._status, self._status.engine
        states = Counter(self._health.states().tolist())
        # With the sources that an output no longer has, so that a sum over its sources never falls.
        tallies = [((o, name), tally) for o in engine.outputs for name, tally in engine.accounts[o].tallies.items()]
        yield from _families(_SERVICE, (), [((), status)])
        yield from _families(_DETECTIONS, ("cause",), (((cause.value,), self._detections[cause]) for cause in Cause))
        yield from _families(_STATES, ("state",), (((state.name.lower(),), states[state]) for state in State))
        yield from _families(_SOURCE, ("source",), (((name,), source) for name, source in engine.sources.items()))
        yield from _families(_LINK, ("source", "link"), (((k.source, k.name), k) for k in status.links.values()))
        yield from _families(_OUTPUT, ("output",), (((name,), output) for name, output in engine.outputs.items()))
        yield from _families(_CLIENTS, ("output",), (((name,), output) for name, output in status.outputs.items()))
        yield from _families(_TALLY, ("output", "source"), tallies)
        yield from _families(_PMU, ("source", "block", "idcode", "station"), self._pmu_rows())
        yield from self._latencies()

    def _pmu_rows(self) -> Rows:
        bounds = [math.nan] * len(self._health.pmus)
        for number, stand_in in self._health.stand_ins.items():
            bounds[number] = stand_in.bound_tve
        values = zip(*self._health.availability()[0].tolist(), self._health.error_percent.tolist(), bounds, strict=True)
        for pmu, row in islice(zip(self._health.pmus, values, strict=True), MAX_PMU_SERIES):
            if pmu.block is not None:
                yield (pmu.source, str(pmu.block), str(pmu.idcode), printable(pmu.station[:_MAX_STATION_LENGTH])), row

    def _latencies(self) -> Iterator[Metric]:
        bounds = [*map(str, LATENCY_BOUNDS_S), "+Inf"]
        for name, output in self._status.outputs.items():
            text = "From the arrival, or the end of the wait, that released a slot until it was written."
            family = HistogramMetricFamily("pdc_filter_added_latency_seconds", text, labels=["output"])
            buckets = list(zip(bounds, accumulate(output.latency.counts), strict=True))
            family.add_metric([name], buckets, output.latency.total_s)
            yield family


class _Piece(Collector):
    def __init__(self, family: Metric) -> None:
        self._family = family

    def collect(self) -> list[Metric]:
        return [self._family]


def exposition(collector: Collector) -> Iterator[bytes]:
    """The text format, piece by piece. Only the first piece of a family keeps its HELP and TYPE lines."""
    previous = None
    for family in collector.collect():
        text = generate_latest(_Piece(family))
        yield text.split(b"\n", 2)[2] if family.name == previous else text
        previous = family.name


def _families(specs: tuple[_Spec, ...], labels: tuple[str, ...], lazy_rows: Rows) -> Iterator[Metric]:
    rows = list(lazy_rows)
    for name, value_of, text in specs:
        kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
        for at in range(0, max(1, len(rows)), _SAMPLES_PER_PIECE):
            family = kind(f"pdc_filter_{name}", text, labels=labels)
            for label_values, subject in rows[at : at + _SAMPLES_PER_PIECE]:
                value = value_of(subject)
                if value is not None and value == value:
                    family.add_metric(label_values, value)
            yield family
