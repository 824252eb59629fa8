"""A scripted stand-in for the running service, for whatever observes it."""

from dataclasses import replace

import numpy as np

from c37118 import ConfigFrame, Configuration, PhasorChannel, PmuConfig
from pdc_filter.conditioning.frames.joining import JoinedStream, Part
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.notices import REASONS, Gaps, Reason, Substitutions
from pdc_filter.conditioning.status import Accounts, OutputStatus, SourceCounts, SourceStatus, Status, Tally
from pdc_filter.service.monitor import ArchiveStatus, ClientsStatus, Histogram, LinkStatus, ServiceStatus

RATE = 50
FIRST_SLOT = 1_700_000_000 * RATE
BOUND = 0.05


class ScriptedSource:
    """Each PMU has a voltage of 230 kV plus 1 kV per block, and a current."""

    def __init__(self, name, stations, first_idcode=1, phasor="VA"):
        phasors = PhasorChannel(phasor), PhasorChannel("IA", is_current=True)
        pmus = tuple(PmuConfig(station, first_idcode + k, phasors, nominal_hz=50) for k, station in enumerate(stations))
        self.name, self.stream = name, Stream(ConfigFrame(idcode=9, config=Configuration(pmus, RATE)))
        self.slot, self.silent_s, self.counts = FIRST_SLOT, 0.0, SourceCounts()
        self.crc_errors, self.stand_ins = 0, {}
        self.joined = JoinedStream([Part.of(name, self.stream)])
        self.stat, self.suspect = np.zeros(len(pmus), np.uint16), np.zeros(len(pmus), bool)
        self.tally = Tally(pmu_estimated=np.zeros(len(pmus), int), pmu_given_up=np.zeros(len(pmus), int))
        self.tally.carried = tuple(range(len(pmus)))

    def use(self, frame, config=None):
        """Take another configuration, of as many PMUs."""
        self.stream = Stream(replace(frame, config=config or frame.config))

    def values(self):
        count, time_s = len(self.stream.config.pmus), (self.slot - FIRST_SLOT) / RATE
        magnitudes = np.c_[230e3 + 1e3 * np.arange(count), np.full(count, 400.0)].ravel() * (1 + 1e-3 * np.sin(time_s))
        return np.r_[magnitudes, np.full(2 * count, 0.5), np.full(count, 50.01), np.zeros(count)]

    def frame(self, stat=0):
        return self.stream.layout.encode(9, *self.stream.config.schedule.stamp(self.slot), stat, self.values())

    def deliver(self, observer, slots, estimated=(), given_up=()):
        """Frames in which the blocks named are flagged, and then estimated or not."""
        stat = self.stat.copy()
        stat[[*estimated, *given_up]] = 0x8000
        for _ in range(slots):
            observer.received(self.name, self.frame(stat))
            self.counts.frames += 1
            self.counts.flagged += len(estimated) + len(given_up)
            self._pass(observer, list(estimated), list(given_up))

    def lose(self, observer, slots):
        """Frames that never come, and are rebuilt whole."""
        for _ in range(slots):
            self._pass(observer, list(range(len(self.stream.config.pmus))), [])
        self.tally.lost += slots
        self.tally.rebuilt += slots
        observer.notify(self.gaps(range(len(self.stream.config.pmus)), slots, slots))

    def gaps(self, blocks, slots, estimated, cause=Reason.LOST, output="out"):
        """Alike gaps of these blocks, up to the present slot."""
        facts = (self.slot - slots) / RATE, slots, REASONS.index(cause), estimated
        return Gaps(output, self.joined, np.array(blocks), *(np.full(len(blocks), fact) for fact in facts))

    def _pass(self, observer, estimated, given_up):
        if estimated:
            columns = np.flatnonzero(np.isin(self.stream.layout.pmu_of, estimated))
            estimates = columns, self.values()[columns], np.full(len(columns), BOUND)
            unread = dict.fromkeys(("frame", "reading", "received", "present", "suspects"))
            named = dict(zip(("columns", "values", "bounds"), estimates, strict=True))
            observer.notify(Substitutions("out", self.slot / RATE, joined=self.joined, **unread, **named))
        tally = self.tally
        self.slot, tally.slots, tally.pmu_slots = self.slot + 1, tally.slots + 1, tally.pmu_slots + 1
        tally.estimated, tally.given_up = tally.estimated + len(estimated), tally.given_up + len(given_up)
        tally.pmu_estimated[estimated] += 1
        tally.pmu_given_up[given_up] += 1

    def status(self):
        error = np.full(len(self.tally.pmu_estimated), 0.02)
        return SourceStatus(
            self.name, self.stream, self.counts, self.silent_s, self.slot / RATE, 3, error, self.suspect, self.stand_ins
        )


class ScriptedService:
    """One output, "out", that carries every source."""

    def __init__(self, *sources):
        self.sources, self.latency, self.status_calls = list(sources), Histogram(), 0
        self.link_changes, self.known_clients, self.open_gaps = {}, (), ()

    def status(self):
        self.status_calls += 1
        tallies = {source.name: source.tally for source in self.sources}
        output = OutputStatus("out", max(tally.slots for tally in tallies.values()), tallies, None)
        sources = {source.name: source.status() for source in self.sources}
        engine = Status(sources, {"out": output}, 0, self.open_gaps, {"out": Accounts(output.frames, tallies)})
        links = {}
        for source in self.sources:
            link = LinkStatus(source.name, source.name, "tcp://127.0.0.1:4712/9", True, 2, source.crc_errors, 0.03)
            links[source.name] = replace(link, frames=source.counts.frames, **self.link_changes.get(source.name, {}))
        size = {"pmus": sum(len(tally.pmu_estimated) for tally in tallies.values()), "bytes_per_s": 1000.0}
        clients = ClientsStatus("out", ("tcp://127.0.0.1:4713",), 1, 0, 0, self.latency, self.known_clients, **size)
        return ServiceStatus(
            engine, links, {"out": clients}, journal_drops=0, archive=ArchiveStatus(0, 0, None), uptime_s=60.0
        )
