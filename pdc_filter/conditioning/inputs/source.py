"""One source: its links, and which of their configurations is in force.

The rules, and their reasons:

- The stream's IDCODE is the one in its first link's address. That link also gives it its names, unless a twin has
  carried it alone past start-up: consumers know it by then.
- A twin with another layout is taken only when no other link is delivering.
- A mirror follows every change of configuration. A model or a concentrator is shared with other sources and is slow to
  rebuild, so it follows a source that keeps changing only once that has settled.
"""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import replace

from c37118 import ConfigFrame, FrameError
from c37118.config_codec import encode_configuration
from c37118.framing import readdressed, time_of
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs import twins
from pdc_filter.conditioning.inputs.axis import TimeAxis
from pdc_filter.conditioning.inputs.clock import SourceClock
from pdc_filter.conditioning.inputs.epochs import Arrival
from pdc_filter.conditioning.inputs.in_step import NextFrame
from pdc_filter.conditioning.inputs.links import NO_POSITION, Link
from pdc_filter.conditioning.inputs.numbering import Numbering
from pdc_filter.conditioning.inputs.screen import Screen
from pdc_filter.conditioning.inputs.store import SlotStore
from pdc_filter.conditioning.inputs.twin_clocks import TwinClocks
from pdc_filter.conditioning.inputs.writer import RowWriter
from pdc_filter.conditioning.notices import Notice, Remark, Stray
from pdc_filter.conditioning.plan import START_UP_WAIT_S, LinkPlan, RepairPlan, SourcePlan
from pdc_filter.conditioning.status import SourceCounts
from pdc_filter.conditioning.wiring import wiring_of

_SILENT_S = 1.0  # a link that speaks after longer than this is back, and awaited as a new one is
_CHURN_CHANGES = 4  # so many changes within the time below are churn, which ends after as long without one
_CHURN_S = 5.0


class Source:
    """Takes a source's frames and configurations, and writes its row of the store."""

    def __init__(self, plan: SourcePlan, store: SlotStore, axis: TimeAxis, notify: Callable[[Notice], None]) -> None:
        self._plan = SourcePlan(plan.name, ())
        self._store = store
        self._axis = axis
        self._notify = notify
        self.row = store.add(plan.name)
        self._counts = SourceCounts()
        self._links: dict[str, Link] = {}
        self._offered: dict[str, Stream] = {}  # by link, its own configuration
        self._usable: dict[str, Link] = {}  # those whose frames fit the configuration in force
        self._clock: SourceClock | None = None  # made afresh for each rate
        self._size = 0
        self._silent_s = _SILENT_S
        self._repair = RepairPlan()
        self._keep_s = 0.0
        self._twin_clocks: TwinClocks | None = None
        self._named_at = math.inf  # when start-up ends
        self._changed_at: deque[float] = deque(maxlen=_CHURN_CHANGES)
        self._file_time_s = 0.0

    @property
    def deadline(self) -> float:
        """When `tick` next has something to do."""
        if self._clock is None or not self._plan.timed:
            return math.inf
        if self.row.shared is self.row.stream:
            return self._clock.deadline
        return min(self._clock.deadline, self._changed_at[-1] + _CHURN_S)

    @property
    def counts(self) -> SourceCounts:
        return replace(self._counts, frames=self._store.received.item(self.row.number))

    @property
    def next_frame(self) -> NextFrame | None:
        """What it expects, if it has nothing in doubt."""
        if len(self._links) != 1 or self._clock is None or not self._usable or not self._clock.is_calm:
            return None
        (link,) = self._links.values()
        return NextFrame(link.number, self.row.epochs[-1], self._clock.time_quality) if link.keeps_pace else None

    @property
    def heard_at(self) -> float:
        return max(self._store.links.heard_at.item(number) for number in self.row.links)

    def replan(self, plan: SourcePlan, repair: RepairPlan, keep_s: float, now: float) -> None:
        """Follow new settings. Frames are kept for `keep_s`."""
        old, old_repair = self._plan, self._repair
        if (plan, repair, keep_s) == (old, old_repair, self._keep_s):
            return
        self.settle(now)
        self._plan, self._repair, self._keep_s = plan, repair, keep_s
        self.row.timed = plan.timed
        self.row.idcode = plan.idcode
        if plan.links != old.links:
            self._relink(old.links, now)
        if plan.pass_codes != old.pass_codes:
            self._offered = {name: Stream(stream.frame, plan.pass_codes) for name, stream in self._offered.items()}
        if self.row.stream is not None and plan.pass_codes != old.pass_codes:
            self._use(Stream(self.row.stream.frame, plan.pass_codes), now)
        self._tune(rescreen=repair.replace_suspect != old_repair.replace_suspect)

    def keep(self, seconds: float) -> None:
        """Keep frames for this long."""
        self._keep_s = seconds
        self._tune(rescreen=False)

    def close(self) -> None:
        for link in self._links.values():
            self._store.links.remove(link.number)
        self._store.remove(self.row)

    def configure(self, name: str, frame: ConfigFrame, now: float) -> None:
        """Take a link's configuration. Repeating one changes nothing."""
        if self._plan.idcode is not None and name != self._plan.links[0].name:
            frame = replace(frame, idcode=self._plan.idcode)
        before = self._offered.get(name)
        has_changed = before is not None and _content(frame) != _content(before.frame)
        try:
            stream = before if before and not has_changed else Stream(frame, self._plan.pass_codes)
        except FrameError as error:
            self._offered.pop(name, None)
            self._usable.pop(name, None)
            self._notify(Remark(name, f"its configuration cannot be used: {error}"))
            return
        self._offered[name] = stream
        if self._takes_over(name, stream, has_changed, now):
            if self.row.stream is not None:
                self._notify(Remark(self.row.name, "its configuration has changed", warning=False))
            self._use(stream, now)
        self._sort_links(news=name)

    def link_up(self, name: str, now: float) -> None:
        self._bring_up(self._links[name], now)

    def link_down(self, name: str, now: float) -> None:
        self._links[name].go_down(now)
        if not any(link.connected for link in self._usable.values()):
            self.settle(now)
        for twin in self._links.values():  # one that was ignored for its layout may now be all there is
            if twin.connected and twin.name in self._offered and twin.name not in self._usable:
                self.configure(twin.name, self._offered[twin.name].frame, now)

    def receive(self, name: str, raw: bytes, now: float) -> None:
        """Take a data frame whose CRC is good."""
        store, number = self._store, self.row.number
        store.received[number] = store.received.item(number) + 1
        after, store.last_frames[number] = store.last_frames.item(number), raw
        link = self._usable.get(name)
        if link is None or self._clock is None or len(raw) != self._size:
            self._refuse(raw, after, is_configured=link is not None)
            return
        if not self._plan.timed:  # a file's frames come one period apart, as far as anyone can tell
            now = self._file_time_s = self._file_time_s + 1 / self.row.rate
        if not link.connected or now - link.heard_at > self._silent_s:
            self._bring_up(link, now)
        if self._twin_clocks is None:
            self._clock.offer(Arrival(raw, link, now, after))
        else:
            assert self.row.stream is not None
            arrival = Arrival(readdressed(raw, self.row.stream.frame.idcode), link, now, after)
            for judged in self._twin_clocks.offer(arrival, self._clock.has_slots):
                self._clock.offer(*judged)

    def may_go_back(self, raw: bytes) -> bool:
        """Whether taking this frame could store one that is older than the newest."""
        last = self._store.last_frames.item(self.row.number)
        return bool(self._clock and last and (self._clock.holds_frames or time_of(raw)[:2] <= time_of(last)[:2]))

    def note_flawed(self, position: int, raw: bytes) -> None:
        """A frame that was placed for it needs repair."""
        if self._clock is not None:
            self._clock.writer.note_flawed(position, raw)

    def tick(self, now: float) -> bool:
        """Let go of the held frames that are due. Returns whether its configuration has stopped churning."""
        if self._clock is None or self.row.stream is None:
            return False
        self._clock.tick(now)
        has_settled = self.row.shared is not self.row.stream and now >= self._changed_at[-1] + _CHURN_S
        if has_settled:
            self._changed_at.clear()
            self._use(self.row.stream, now)
        return has_settled

    def settle(self, now: float) -> None:
        """Let go of every frame that is held."""
        if self._clock is not None:
            for judged in self._twin_clocks.settle() if self._twin_clocks else ():
                self._clock.offer(*judged)
            self._clock.settle()
            self._clock.writer.flush_screen(now)

    def realign(self) -> None:
        """Have its next frame placed afresh among the other sources."""
        if self._clock is not None:
            self._clock.numbering.is_adrift = True

    def _refuse(self, raw: bytes, after: bytes | None, is_configured: bool) -> None:
        cause = "there is no usable configuration for it"
        if is_configured:
            cause = f"it has {len(raw)} bytes where the configuration needs {self._size}"
        self._counts.strays += 1
        self._notify(Stray(self.row.name, raw, cause, after))

    def _bring_up(self, link: Link, now: float) -> None:
        """A link's first frames are judged by the stream's last, so that an outage before them is no clock jump."""
        link.come_up(now)
        newest = self.row.newest
        if link.heard_at == -math.inf and newest > NO_POSITION and (cell := self._store.cell(self.row, newest)):
            link.assume(self._store.arrived_at.item(cell) - newest / self.row.rate)

    def _takes_over(self, name: str, stream: Stream, has_changed: bool, now: float) -> bool:
        """Whether this link's configuration replaces the one in force."""
        in_force = self.row.stream
        if in_force is None:
            self._named_at = now + START_UP_WAIT_S
            return True
        if stream is in_force or (len(self._links) > 1 and _content(stream.frame) == _content(in_force.frame)):
            return False
        is_first = name == self._plan.links[0].name
        if twins.interchangeable(stream, in_force):
            is_rewired = list(map(wiring_of, stream.config.pmus)) != list(map(wiring_of, in_force.config.pmus))
            return is_rewired or (is_first and (has_changed or now < self._named_at))
        return is_first or not any(link.connected for other, link in self._usable.items() if other != name)

    def _sort_links(self, news: str | None = None) -> None:
        """Find the links whose frames fit the configuration in force."""
        for name, stream in self._offered.items():
            assert self.row.stream is not None
            if twins.interchangeable(stream, self.row.stream):
                self._usable[name] = self._links[name]
            elif self._usable.pop(name, None) or name == news:
                self._notify(Remark(name, f"its data is ignored while its layout differs from {self.row.name}'s"))

    def _relink(self, before: tuple[LinkPlan, ...], now: float) -> None:
        """A link that keeps its place and its kind keeps what has been learnt of it."""
        old, self._links = self._links, {}
        kept = {plan.name for plan, was in zip(self._plan.links, before, strict=False) if plan == was}
        for name in old.keys() - kept:
            self._store.links.remove(old[name].number)
        for k, plan in enumerate(self._plan.links):
            link = old[plan.name] if plan.name in kept else Link(plan, self.row.number, k, self._store.links)
            if plan.name in old.keys() - kept and old[plan.name].connected:
                link.come_up(now)
            self._links[plan.name] = link
        self._twin_clocks = None
        self.row.links = {link.number: link.bit for link in self._links.values()}
        self._offered = {name: stream for name, stream in self._offered.items() if name in self._links}
        self._usable = {}
        self._sort_links()

    def _use(self, stream: Stream, now: float) -> None:
        """Put a configuration in force."""
        row = self.row
        self.settle(now)
        self._changed_at.append(now)
        churns = len(self._changed_at) == _CHURN_CHANGES and now - self._changed_at[0] < _CHURN_S and self._plan.timed
        is_same_rate = self._clock is not None and stream.channels.rate == row.rate
        if not is_same_rate:
            self._store.renumber(row, NO_POSITION, now)
        if churns and row.shared is row.stream:
            self._notify(Remark(row.name, "its configuration keeps changing; only mirrors follow it until it settles"))
        if not churns or row.shared is None:
            row.shared = stream
        row.stream = stream
        row.rate = stream.channels.rate
        self._size = stream.layout.size
        if self._clock is not None and is_same_rate:
            self._clock.reschedule(stream)
            self._clock.numbering.configure(stream, row.shared)
        else:
            writer = RowWriter(self._store, row, self._counts, self._notify, stream)
            self._clock = SourceClock(self._plan, stream, Numbering(row, writer, self._axis), writer)
            self._twin_clocks = None
            for link in self._links.values():
                link.restart()
        self._tune(rescreen=True)

    def _tune(self, rescreen: bool) -> None:
        """Apply the settings to the parts."""
        if self._clock is None or self.row.stream is None:
            return
        writer = self._clock.writer
        self._store.keep(self.row, self._keep_s)
        self._silent_s = max(_SILENT_S, 2 / self.row.rate)
        self._clock.max_gap_s = self._repair.max_gap_s
        writer.links = list(self._links.values())
        writer.pass_codes = self._plan.pass_codes
        if self._twin_clocks is not None:
            self._twin_clocks.stream = self.row.stream
        elif len(self._links) > 1:
            self._twin_clocks = TwinClocks(self._links.values(), self.row.stream, self._axis.host_lag_s)
        if rescreen:
            writer.screen = Screen(self.row.stream) if self._repair.replace_suspect else None
        for link in writer.links:
            link.tune(self.row.rate, self._repair.max_gap_s)


def _content(frame: ConfigFrame) -> tuple[int, bytes]:
    """What a configuration frame says, whenever it was sent. Bytes compare equal even where a float is NaN."""
    return frame.idcode, encode_configuration(frame.config, extended=True)
