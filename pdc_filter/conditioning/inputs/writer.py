"""Writes one source's frames into its row of the store, and accounts for those that have no place there."""

from collections.abc import Callable

from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.inputs import twins
from pdc_filter.conditioning.inputs.backfill import Holes
from pdc_filter.conditioning.inputs.epochs import Arrival, Epoch
from pdc_filter.conditioning.inputs.links import NO_POSITION, Link
from pdc_filter.conditioning.inputs.screen import Screen, Screened
from pdc_filter.conditioning.inputs.store import Row, SlotStore
from pdc_filter.conditioning.notices import Detection, Notice, Remark, Stray
from pdc_filter.conditioning.status import SourceCounts

_COPY_SPARE_S = 3.0  # past the store's reach, a twin's frames are still taken for copies
_SYNC_EVERY_S = 0.25  # how often a frame is asked whether its clock is locked


class RowWriter:
    """Made afresh when the rate changes.

    Attributes:
        links: all of the source's.
        pass_codes: the codes whose blocks are not counted as flagged.
        screen: with --replace-suspect, frames wait here for their verdict.
    """

    def __init__(
        self, store: SlotStore, row: Row, counts: SourceCounts, notify: Callable[[Notice], None], stream: Stream
    ) -> None:
        self._store = store
        self._row = row
        self._counts = counts
        self._notify = notify
        self._stream = stream
        self._is_loose = False
        self._sync_due_at = 0.0
        self._holes = Holes(NO_POSITION)
        self._floor = NO_POSITION  # the first position that is numbered and configured as the newest is
        self._agreement = twins.Agreement()
        self.links: list[Link] = []
        self.pass_codes: frozenset[int] = frozenset()
        self.screen: Screen | None = None

    @property
    def newest(self) -> int:
        """The highest position in the store or the screen."""
        newest: int = self._store.numbered.item(self._row.number)
        return newest

    @property
    def newest_at(self) -> float:
        """When that frame came."""
        newest_at: float = self._store.numbered_at.item(self._row.number)
        return newest_at

    @property
    def has_twins(self) -> bool:
        return len(self.links) > 1

    # Epochs.

    def renumber(self, first: int, arrival: Arrival, runs_on: bool) -> None:
        """Positions start again at `first`. Unless they run straight on, no link's delay is known any more."""
        self.flush_screen(arrival.at)
        self._store.renumber(self._row, first, arrival.at)
        for link in [arrival.link] if runs_on else self.links:
            link.restart()
        self._holes = Holes(first)

    def begin(self, epoch: Epoch, arrival: Arrival | None = None) -> None:
        self._stream = epoch.stream
        self._is_loose = epoch.loose
        self._floor = epoch.first
        self._store.begin(self._row, epoch)
        if arrival is not None:
            self._note_sync(arrival)

    def clock_moved(self, moved_s: float, cause: str, warning: bool) -> None:
        self._counts.epochs += 1
        self.remark(f"timestamps moved by {moved_s:+.3f} s: {cause}", warning)

    # What has come.

    def is_repeat(self, position: int, arrival: Arrival) -> bool:
        return self._frame(position) == arrival.raw

    def may_be_copy(self, position: int) -> bool:
        """Whether a twin can be this far behind by delay alone. Further back, its clock is another."""
        return self.has_twins and self.newest - position <= self._row.reach + _COPY_SPARE_S * self._row.rate

    def is_unmeasured(self, position: int) -> bool:
        """Whether this slot has had no whole frame, as far as is known. Before the newest epoch, nothing is."""
        return position < self._floor or position in self._holes.unmeasured

    def is_missing(self, position: int, link: Link) -> bool:
        """Whether this slot is known to have had no frame, or still awaits this link's copy."""
        return position in self._holes.empty or self._is_awaited(position, link)

    def lacks(self, position: int, link: Link) -> bool:
        """Whether the store is without this link's copy of a slot."""
        if self.screen and (waiting := self.screen.held.get(position)):
            return not waiting.copies & link.bit
        cell = self._store.cell(self._row, position)
        return cell is None or not self._store.copies[cell] & link.bit

    def has_passed(self, link: Link, position: int) -> bool:
        """Whether a link that keeps order has already gone beyond this position."""
        return self._row.timed and link.ordered and link.newest >= position

    # Frames.

    def append(self, position: int, arrival: Arrival) -> None:
        """Take the newest frame."""
        raw = arrival.raw
        if position > (following := self.newest + 1):
            self._holes.skip(following, position)
        self._store.numbered[self._row.number] = position
        self._store.numbered_at[self._row.number] = arrival.at
        is_whole = self._stream.quick_check.is_whole(raw)
        if not is_whole:
            self.note_flawed(position, raw)
        if self.screen is None or self._is_loose:
            self._store.put(self._row, position, raw, is_whole or self._is_loose, arrival.at, arrival.link.bit)
        else:
            waiting = Screened(position, self._stream.read(raw), arrival.at, arrival.link.bit, [])
            self._store_screened(self.screen.push(waiting), arrival.at)
        arrival.link.heard(position, arrival.at)
        if arrival.at >= self._sync_due_at:
            self._note_sync(arrival)

    def note_flawed(self, position: int, raw: bytes) -> None:
        """The newest frame needs repair."""
        self._counts.flagged += self._stream.quick_check.count_flagged(raw, self.pass_codes)
        self._holes.unmeasured.append(position, position + 1)

    def backfill(self, position: int, arrival: Arrival) -> None:
        """Take a measurement that is older than the newest."""
        if self._is_in_reach(position) and self.lacks(position, arrival.link):
            self._put_older(position, arrival)
            return
        self._holes.fill(position, self._check(arrival.raw))
        self.pass_on(arrival)

    def pass_on(self, arrival: Arrival) -> None:
        """Offer the outputs a measurement that has no place in the store."""
        self._store.pass_on(self._row, arrival.raw)

    def insert(self, position: int, arrival: Arrival, cause: str) -> None:
        """Take a frame that was reordered, or is a twin's copy. `cause` says why it is a stray, if it proves one."""
        stored, link = self._frame(position), arrival.link
        epoch = self._row.epoch_at(position) if self.newest - position < self._row.reach else None
        is_kept = epoch is not None and twins.interchangeable(epoch.stream, self._stream)
        if is_kept and self.lacks(position, link) and not self.has_passed(link, position):
            self._put_older(position, arrival)
        elif position in self._holes.empty:
            self.backfill(position, arrival)
        elif self._is_copy(position, stored, arrival):
            self.repeat()
        else:
            self.reject(arrival, cause)

    def repeat(self) -> None:
        self._counts.duplicates += 1

    def reject(self, arrival: Arrival, cause: str) -> None:
        self._counts.strays += 1
        self._notify(Stray(self._row.name, arrival.raw, cause, arrival.after))

    def remark(self, message: str, warning: bool = True) -> None:
        self._notify(Remark(self._row.name, message, warning))

    def flush_screen(self, now: float) -> None:
        """Settle the frames that await a verdict, in favour of the measurement."""
        if self.screen and self.screen.held:
            self._store_screened(self.screen.flush(), now)

    def _frame(self, position: int) -> bytes | None:
        if self.screen and (waiting := self.screen.held.get(position)):
            return waiting.reading.raw
        return self._store.frame(self._row, position)

    def _is_in_reach(self, position: int) -> bool:
        return position >= self._floor and self.newest - position < self._row.reach

    def _is_awaited(self, position: int, link: Link) -> bool:
        is_twins_copy = self.has_twins and self._is_in_reach(position) and self.lacks(position, link)
        return is_twins_copy and not self.has_passed(link, position)

    def _is_copy(self, position: int, stored: bytes | None, arrival: Arrival) -> bool:
        """Whether a twin's frame that has no place only repeats another, as far as can still be told."""
        if stored is None:
            return self._row.reach <= self.newest - position and self.may_be_copy(position)
        if stored != arrival.raw and self.has_passed(arrival.link, position + 1):
            return False
        return not self._agreement.is_broken_by(self._stream, stored, arrival.raw)

    def _check(self, raw: bytes) -> bool:
        """Count a new frame's flagged blocks. Returns whether it is whole."""
        quick_check = self._stream.quick_check
        if quick_check.is_whole(raw):
            return True
        self._counts.flagged += quick_check.count_flagged(raw, self.pass_codes)
        return False

    def _note_sync(self, arrival: Arrival) -> None:
        self._sync_due_at = arrival.at + _SYNC_EVERY_S
        self._store.synced[self._row.number] = not self._is_loose and self._stream.is_synced(arrival.raw)

    def _put_older(self, position: int, arrival: Arrival) -> None:
        """Store the first frame of a slot, or merge a twin's copy into it."""
        store, row, link = self._store, self._row, arrival.link
        if self.screen and (waiting := self.screen.held.get(position)):
            waiting.copies |= link.bit
            waiting.spares.append(arrival)
        elif (cell := store.cell(row, position)) is None:
            is_whole = self._check(arrival.raw)
            self._holes.fill(position, is_whole)
            store.put(row, position, arrival.raw, is_whole, arrival.at, link.bit)
        else:
            store.copies[cell] |= link.bit
            first = None if store.whole[cell] else store.reading(row, position)
            if better := self._merged(first, store.frames[cell], arrival):
                self._put_reading(position, better, float(store.arrived_at[cell]), int(store.copies[cell]))
        link.heard(position, arrival.at)

    def _merged(self, first: Reading | None, stored: bytes, copy: Arrival) -> Reading | None:
        """What a twin's copy makes of the `first` reading, if it improves it. A copy that does not is accounted for."""
        better = first and twins.improved(self._stream, first, self._stream.read(copy.raw))
        if self._agreement.is_broken_by(self._stream, better.raw if better else stored, copy.raw):
            self.reject(copy, "its values differ from its twin's at the same timestamp")
        elif better is None:
            self.repeat()
        return better

    def _put_reading(self, position: int, reading: Reading, at: float, copies: int) -> None:
        is_whole = reading.is_whole
        self._holes.fill(position, is_whole)
        self._store.put(self._row, position, reading.raw, is_whole, at, copies)
        self._row.readings[position % self._row.size] = reading

    def _store_screened(self, judged: list[Screened], now: float) -> None:
        assert self.screen is not None
        for frame in judged:
            for spare in frame.spares:
                frame.reading = self._merged(frame.reading, frame.reading.raw, spare) or frame.reading
            self._put_reading(frame.position, frame.reading, frame.at, frame.copies)
            for slot, cause, pmus, rank in frame.findings:
                blocks = tuple((self._row.name, pmu) for pmu in pmus)
                self._notify(Detection(cause, self._row.epochs[-1].time_s(slot), blocks, rank))
        self._store.hold(self._row, min(self.screen.held, default=None))
