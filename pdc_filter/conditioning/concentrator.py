"""An output that carries several sources' blocks, aligned by timestamp.

It counts its own slots under a *reference* skew, that of the majority of its synchronised sources (see `alignment`).
"""

import math

from c37118 import FrameError, FrameType
from c37118.framing import build_frame, time_of
from pdc_filter.conditioning.alignment import majority
from pdc_filter.conditioning.combination import Combination
from pdc_filter.conditioning.link import AT_ONCE, NEVER
from pdc_filter.conditioning.member import Member, Share, estimate
from pdc_filter.conditioning.notices import Remark, Sink
from pdc_filter.conditioning.output import Output
from pdc_filter.conditioning.plan import START_UP_WAIT_S, OutputPlan
from pdc_filter.conditioning.pool import Tap


class Concentrator(Output):
    def __init__(self, plan: OutputPlan, sink: Sink, now: float) -> None:
        super().__init__(plan, sink)
        self.deadline = self._start_by = now + START_UP_WAIT_S
        self._layout: Combination | None = None
        self._active: list[Member] = []  # the members that have blocks in the layout, in order
        self._refused: set[Tap] = set()  # configurations that the layout cannot take
        self._stale = True
        self._cursor: int | None = None  # the next slot to leave
        self._forced_upto = -math.inf  # slots up to this one leave without waiting
        self._reference = 0.0
        self._ready = 0  # how many of the active members are ready for the cursor's slot
        self._idle_since: float | None = -math.inf  # None while the cursor is on a slot that can be sent
        self._resumed_at = now  # when data last came after a silence
        self._by_arrival: set[str] = set()
        self._time_quality = 0

    def pump(self, now: float) -> None:
        self._run(now, forced_upto=-math.inf)

    def drain(self, source: str, now: float) -> None:
        member = self._members[source]
        self._start_by = min(self._start_by, now)
        self.pump(now)
        if member in self._active and member.source.epochs:
            self._run(now, forced_upto=self._slot_of(member, member.source.timeline.newest))

    def _attached(self, member: Member, now: float) -> None:
        self._stale = True
        self.pump(now)

    def _arrived(self, member: Member, index: int, now: float) -> None:
        layout, source = self._layout, member.source
        if layout is None or self._cursor is None or member not in self._active:
            member.expect(index)
            self.pump(now)
            return
        slot = self._slot_of(member, index)
        if slot.is_integer() and slot >= self._cursor:
            member.expect(index)
        elif slot < self._cursor:
            if slot.is_integer():
                member.late(index, lambda _: self._resend(int(slot)))
            self._ready = 0  # it may have been given up for dead
        overflow = slot - source.horizon / layout.sections[source.name].stride
        blocker = self._active[min(self._ready, len(self._active) - 1)]
        if blocker is member or self._idle_since is not None or overflow >= self._cursor:
            self._run(now, forced_upto=overflow)

    def _run(self, now: float, forced_upto: float) -> None:
        self.deadline, self._forced_upto = NEVER, forced_upto
        if self._stale and not self._lay_out(now):
            return
        while self._layout is not None and self._find_slot(now):
            assert self._cursor is not None
            if self._cursor > self._forced_upto and not self._all_ready(self._cursor, now):
                break
            self._follow_configurations(self._cursor, now)
            self._emit()
        if self._layout is not None and self._cursor is not None:
            self._follow_configurations(self._cursor, now)

    # The layout.

    def _lay_out(self, now: float, changing: dict[Member, Tap] | None = None) -> bool:
        """Combine the members' configurations. One that does not fit leaves the layout as it was."""
        missing = [name for name in self.plan.sources if name not in self._members]
        if missing and now < self._start_by:
            self.deadline = self._start_by
            return False
        members = [self._members[name] for name in self.plan.sources if name in self._members]
        taps = {member: (changing or {}).get(member, member.tap) for member in members}
        self._stale = False
        if not members:
            self._problem = "no source has sent its configuration"
            return False
        try:
            layout = Combination(self.plan, {member.source.name: tap.stream for member, tap in taps.items()})
        except FrameError as error:
            known = {member.tap for member in self._active}
            self._refused = {tap for tap in taps.values() if tap not in known}
            kept = "keeps its layout, without the new data" if self._layout else "cannot start"
            self._problem = None if self._layout else str(error)
            self._remark(f"{kept}: {error}")
            return self._layout is not None
        if missing and self._layout is None:
            self._remark(f"starts without {', '.join(missing)}; its layout will change when their configurations come")
        if layout.unknown_pmus and not missing:
            self._remark(f"no source has the chosen PMUs {layout.unknown_pmus}")
        self._adopt(layout, taps)
        return True

    def _adopt(self, layout: Combination, taps: dict[Member, Tap]) -> None:
        old, self._layout, self._problem, self._ready, self._refused = self._layout, layout, None, 0, set()
        for member, tap in taps.items():
            if tap is not member.tap:
                member.use(tap)
            member.offsets = layout.sections[member.source.name].offsets
        self._active = [member for member in taps if layout.sections[member.source.name].size]
        if old is not None and self._cursor is not None and old.schedule.rate != layout.schedule.rate:
            self._forced_upto = -math.inf
            self._cursor = math.floor((self._cursor - 1) * layout.schedule.rate / old.schedule.rate + 1e-3) + 1
        if old is None or old.frame.config != layout.frame.config:
            self._sink.send_config(self.plan.name, layout.frame)

    def _follow_configurations(self, slot: int, now: float) -> None:
        changing = {}
        for member in self._active:
            source = member.source
            if member.tap is not source.taps[-1]:
                tap = source.tap_at(self._locate(member, slot)) if source.epochs else source.taps[-1]
                if tap is not member.tap and tap not in self._refused:
                    changing[member] = tap
        if changing:
            self._lay_out(now, changing)

    def reconfigured(self, now: float) -> None:
        """A source has a new configuration, which may be the one that lets a stopped output start."""
        if self._layout is None or self._cursor is None:
            self._stale = True
            self._lay_out(now, {member: member.source.taps[-1] for member in self._members.values()})
        else:
            self.pump(now)

    # Time.

    def _position(self, member: Member, slot: int) -> int:
        assert self._layout is not None
        return slot * self._layout.sections[member.source.name].stride + round(self._reference * member.source.rate)

    def _locate(self, member: Member, slot: int) -> int:
        return member.source.locate(self._position(member, slot))[0]

    def _slot_of(self, member: Member, index: int) -> float:
        """The output slot of one of a member's indices; not whole if the output skips it."""
        assert self._layout is not None
        position = index + member.source.epoch_at(index).shift
        return (position - self._position(member, 0)) / self._layout.sections[member.source.name].stride

    def _find_slot(self, now: float) -> bool:
        """Leave the cursor on a slot that can have something in it. Returns False if there is none yet."""
        started = [member for member in self._active if member.source.epochs]
        if self._cursor is not None:
            for member in started:
                index = self._locate(member, self._cursor)
                if index in member.source.readings or 0 <= index - member.last_received <= member.source.max_gap:
                    return True
        elif started:
            self._reference = started[0].source.epochs[-1].skew_s
        slots = [slot for member in started if (slot := self._next_slot(member)) is not None]
        if not slots:
            self._idle_since = now if self._idle_since is None else self._idle_since
            return False
        if self._cursor is not None and min(slots) > self._cursor:
            for member in started:
                member.skipped(self._locate(member, self._cursor), min(slots) - self._cursor)
        self._cursor, self._ready = min(slots), 0
        return True

    def _next_slot(self, member: Member) -> int | None:
        """The first slot, from the cursor on, for which this member has a frame."""
        index = member.source.next_stored(member.last_received + 1)
        while index is not None:
            slot = self._slot_of(member, index)
            if slot.is_integer() and (self._cursor is None or slot >= self._cursor):
                return int(slot)
            if self._cursor is not None and slot < self._cursor:
                member.last_received = index
            index = member.source.next_stored(index + 1)
        return None

    def _all_ready(self, slot: int, now: float) -> bool:
        assert self._layout is not None
        if self._idle_since is not None and now - self._idle_since > max(1, 2 / self._layout.schedule.rate):
            self._resumed_at = now
        self._idle_since = None
        while self._ready < len(self._active):
            ready_at = self._ready_at(self._active[self._ready], slot)
            if ready_at > now:
                self.deadline = ready_at
                return False
            self._ready += 1
        return True

    def _ready_at(self, member: Member, slot: int) -> float:
        source = member.source
        if source.epochs:
            index, _, inside = source.locate(self._position(member, slot))
            if not inside:
                return AT_ONCE
            if index - source.timeline.newest <= source.patience:
                return member.ready_at(index)
        # A silent source holds nobody up, except once when data starts: it may be only a moment behind.
        waits = [link.wait_s(member.wait_s) for link in source.links.values() if link.up and not source.closed]
        return self._resumed_at + max(waits, default=AT_ONCE)

    def _vote(self, shares: list[Share]) -> None:
        """Follow the majority's clock, if it has moved."""
        assert self._layout is not None
        assert self._cursor is not None
        live = [
            (share.epoch, share.member.source)
            for share in shares
            if share.epoch
            and (share.reading or share.index - share.member.last_received <= share.member.source.patience)
        ]
        if all(epoch.skew_s == self._reference for epoch, _ in live):
            return
        votes = [(epoch.skew_s, source.is_synced(epoch)) for epoch, source in live]
        chosen = majority(votes, self._reference if self._frames else None)
        if chosen == self._reference and all(skew != chosen for skew, _ in votes) and self._all_jumped(shares):
            chosen = majority(votes)
        if chosen is not None and chosen != self._reference:
            moved = round((self._reference - chosen) * self._layout.schedule.rate)
            self._cursor, self._forced_upto, self._reference = self._cursor + moved, self._forced_upto + moved, chosen

    def _all_jumped(self, shares: list[Share]) -> bool:
        """No source, live or silent, is left on the reference."""
        return not any(share.epoch and share.epoch.skew_s == self._reference for share in shares)

    # Frames.

    def _shares(self, slot: int) -> list[Share]:
        shares = []
        for member in self._active:
            source, position = member.source, self._position(member, slot)
            index, epoch, inside = source.locate(position) if source.epochs else (0, None, False)
            if epoch and inside and source.tap_at(index) is member.tap:
                shares.append(member.share(index, epoch))
            else:
                shares.append(Share(member, index, position, None, None))
        return shares

    def _emit(self) -> None:
        assert self._cursor is not None
        shares = self._shares(self._cursor)
        self._vote(shares)
        frame = self._compose(self._cursor, shares)
        self._cursor, self._ready = self._cursor + 1, 0
        if frame is not None:
            self._send(frame)
        for share in shares:
            share.member.passed(share, frame)
            for index in share.member.overtaken(share):
                if self._slot_of(share.member, index).is_integer():
                    share.member.late(index, None)

    def _resend(self, slot: int) -> None:
        """Send an old slot again, with all that has come for it since."""
        shares = self._shares(slot)
        frame = self._compose(slot, shares)
        if frame is not None:
            self._send(frame)
            for share in shares:
                if len(share.columns):
                    self._sink.notify(share.member.substitution(share, frame))

    def _compose(self, slot: int, shares: list[Share]) -> bytes | None:
        assert self._layout is not None
        estimate(shares)
        parts, empty, quality = [], True, None
        for share in shares:
            frame, name = share.member.frame(share), share.member.source.name
            by_arrival = frame is not None and self._is_by_arrival(share, name)
            parts.append(self._layout.sections[name].body(frame, by_arrival))
            empty &= frame is None
            if share.reading is not None and not by_arrival:
                own = time_of(share.reading.raw)[2]
                quality = own if quality is None or own & 0xF < quality & 0xF else quality  # the best clock's
        if empty:
            return None
        self._time_quality = self._time_quality if quality is None else quality
        soc, fracsec = self._layout.schedule.stamp(slot)
        idcode, body = self._layout.frame.idcode, b"".join(parts)
        return build_frame(FrameType.DATA, idcode, soc & 0xFFFFFFFF, fracsec, body, time_quality=self._time_quality)

    def _is_by_arrival(self, share: Share, name: str) -> bool:
        assert share.epoch is not None
        off_s = self._reference - share.epoch.skew_s
        by_arrival = share.epoch.loose or off_s != 0
        if share.reading is None:
            return by_arrival and name in self._by_arrival
        if by_arrival and name not in self._by_arrival:
            self._by_arrival.add(name)
            self._remark(
                f"the clock of {name} is {off_s:+.2f} s off, so its blocks are placed by arrival (STAT bit 12)"
            )
        elif not by_arrival and name in self._by_arrival:
            self._by_arrival.remove(name)
            self._remark(f"the blocks of {name} are placed by timestamp again", warning=False)
        return by_arrival

    def _remark(self, message: str, warning: bool = True) -> None:
        self._sink.notify(Remark(self.plan.name, message, warning))
