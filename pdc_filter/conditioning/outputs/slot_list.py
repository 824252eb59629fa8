"""A mirror that repairs nothing, and gives notice of each slot, for a caller that looks ahead."""

from pdc_filter.conditioning.frames import angle_units
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.inputs.links import NO_POSITION
from pdc_filter.conditioning.notices import Remark, Slot
from pdc_filter.conditioning.outputs.mirror import Mirror


class SlotList(Mirror):
    """Lists a `Slot` for each frame, and for the start of each hole. Backfill is still sent as it is."""

    _first: int | None = None

    def _announce(self, stream: Stream) -> None:
        super()._announce(stream)
        self._angle_units = angle_units.AngleUnits(stream.channels)

    def _emit(self, slot: int, now: float) -> int:
        row, epoch = self._row, self._row.epoch_at(slot)
        assert epoch is not None
        if self._first is None or self._last_frame == NO_POSITION:
            self._first = slot
        reading = None if self._store.cell(row, slot) is None else self._store.reading(row, slot)
        barred = self._angle_units.doubted(slot / row.rate, reading.values if reading else None)
        for block in self._angle_units.news(slot / row.rate).tolist() if barred is not None else ():
            pmu = epoch.stream.config.pmus[block]
            self._sink.notify(Remark(row.name, angle_units.warning(pmu.station, pmu.idcode)))
        self._sink.notify(Slot(slot - self._first, epoch.stream, reading, epoch.stamp(slot), epoch.loose, barred))
        if reading is not None:
            self._last_frame = slot
        self._passed(slot, has_left=True)
        return 0
