"""An output that repeats one source, byte for byte wherever nothing needs repair."""

from dataclasses import replace

from pdc_filter.conditioning.link import NEVER
from pdc_filter.conditioning.member import Member, Share, estimate
from pdc_filter.conditioning.output import Output
from pdc_filter.conditioning.pool import Tap
from pdc_filter.conditioning.twins import readdressed


class Mirror(Output):
    _member: Member | None = None
    _cursor = 0  # the next index to leave

    @property
    def passed_s(self) -> float | None:
        if self._member is None or not (source := self._member.source).epochs:
            return None
        return (self._cursor - 1 + source.epoch_at(self._cursor - 1).shift) / source.rate

    def pump(self, now: float) -> None:
        if self._member is not None:
            self._run(self._member, now, forced_upto=self._cursor - 1)

    def drain(self, source: str, now: float) -> None:
        if self._member is not None:
            self._run(self._member, now, forced_upto=self._member.source.timeline.newest)

    def _replanned(self) -> None:
        if self._member is not None:
            self._announce(self._member, self._member.tap)

    def _attached(self, member: Member) -> None:
        source, self._member, self._cursor = member.source, member, member.last_received + 1
        if self.resume_after_s is not None and source.epochs:
            self._cursor = max(self._cursor, source.locate(round(self.resume_after_s * source.rate))[0] + 1)
        self._announce(member, member.tap)

    def _detaching(self, member: Member, now: float) -> None:
        self.drain(member.source.name, now)
        self._member, self.deadline = None, NEVER

    def _arrived(self, member: Member, index: int, now: float) -> None:
        if index < self._cursor:
            member.late(index, lambda late: self._forward(member.source.readings[late].raw))
        self._run(member, now, forced_upto=self._cursor - 1)

    def _run(self, member: Member, now: float, forced_upto: int) -> None:
        source = member.source
        self.deadline = NEVER
        while True:
            index = self._cursor
            if member.tap is not source.taps[-1] and (tap := source.tap_at(index)) is not member.tap:
                self._announce(member, tap)
            if not source.epochs:
                return
            epoch = source.epoch_at(index)
            target = index
            if index not in source.readings and (epoch.loose or index - member.last_received > source.max_gap):
                # Nothing can be made for this slot. Stay on it, so that a frame which is only late still leaves.
                following = next(iter(source.stored_from(index)), None)
                if following is None:
                    return
                target = following
            ready_at = member.ready_at(max(index, target - 1))
            if ready_at > now and index > forced_upto:
                self.deadline = ready_at
                return
            if target > index:
                member.skipped(index, target - index)
                self._cursor = target
            else:
                self._cursor += 1
                self._emit(member.share(index, epoch))

    def _emit(self, share: Share) -> None:
        if len(share.columns):
            estimate([share])
        frame = share.member.frame(share)
        share.member.passed(share, None if frame is None else self._forward(frame))

    def _forward(self, frame: bytes) -> bytes:
        if self.plan.idcode is not None:
            frame = readdressed(frame, self.plan.idcode)
        self._send(frame)
        return frame

    def _announce(self, member: Member, tap: Tap) -> None:
        member.use(self.plan, tap)
        frame = tap.stream.frame
        self._sink.send_config(self.plan.name, replace(frame, idcode=self.plan.idcode or frame.idcode))
