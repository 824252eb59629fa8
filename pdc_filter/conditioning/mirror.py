"""An output that repeats one source, byte for byte wherever nothing needs repair."""

from dataclasses import replace

from pdc_filter.conditioning.link import NEVER
from pdc_filter.conditioning.member import Member, Share, estimate
from pdc_filter.conditioning.output import Output
from pdc_filter.conditioning.twins import readdressed


class Mirror(Output):
    _member: Member | None = None
    _cursor = 0  # the next index to leave

    def pump(self, now: float) -> None:
        if self._member is not None:
            self._run(self._member, now, forced_upto=self._cursor - 1)

    def drain(self, source: str, now: float) -> None:
        member = self._members[source]
        self._run(member, now, forced_upto=member.source.timeline.newest)

    def _attached(self, member: Member, now: float) -> None:
        self._member, self._cursor = member, member.first
        self._announce(member)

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
                member.use(tap)
                self._announce(member)
            if not source.epochs:
                return
            epoch = source.epochs[-1] if index >= source.epochs[-1].first else source.epoch_at(index)
            target = index
            if index not in source.readings and (epoch.loose or index - member.last_received > source.max_gap):
                # Nothing can be made for this slot. Stay on it, so that a frame which is only late still leaves.
                following = source.next_stored(index)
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

    def _announce(self, member: Member) -> None:
        frame = member.tap.stream.frame
        self._sink.send_config(self.plan.name, replace(frame, idcode=self.plan.idcode or frame.idcode))
