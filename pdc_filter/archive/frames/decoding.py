"""Frames to arrays. The columns are those of all a stream's configurations together, so they never change."""

from collections import Counter
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, TypeVar, cast

import numpy as np

from c37118 import ConfigFrame, Configuration, FrameType, PmuConfig
from c37118.framing import type_of
from c37118.many import times_of
from pdc_filter.archive.content import Catalog, Chunk, Entry, Extra
from pdc_filter.conditioning.frames.stream import Stream
from pdc_filter.conditioning.stat_policy import Words, is_flagged
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Floats, Ints, Kind, Mask

Item = TypeVar("Item")

_OFF_GRID_SLOTS = 0.05  # well beyond the rounding of a timestamp to a millisecond at 60 frames/s


def catalog_of(stream: Stream) -> Catalog:
    """The columns of one configuration."""
    pmus, extras = stream.config.pmus, [extra for _, extra in _extras(stream.config)]
    stations = [pmu.station or f"PMU {pmu.idcode}" for pmu in pmus]
    components = dict(enumerate(phasor.component for pmu in pmus for phasor in pmu.phasors))
    return Catalog(stream.channels, stream.names, stations, [pmu.idcode for pmu in pmus], extras, components)


def located(config: Configuration, socs: Ints, fracsecs: Ints) -> tuple[Ints, Floats]:
    """`Schedule.locate` for many. Whole periods are counted apart, as all the ticks since 1970 would overflow."""
    periods, seconds = np.divmod(socs, max(-config.data_rate, 1))
    slots, offsets = cast(Any, config.schedule).locate(seconds, fracsecs)
    return periods * max(config.data_rate, 1) + slots, offsets


class FrameDecoder:
    """Decodes the frames of any of these configurations. Raises PdcFilterError unless they have one rate.

    Attributes:
        misfits: frames left out so far, because their size is not their configuration's.
        off_grid: frames so far whose timestamp is not that of their slot.
    """

    def __init__(self, configs: Sequence[ConfigFrame]) -> None:
        if not all(frame.config.pmus and frame.config.data_rate and frame.config.time_base for frame in configs):
            raise PdcFilterError(
                f"IDCODE {configs[0].idcode} declares no PMU, or a DATA_RATE or TIME_BASE of 0, so its frames make "
                "no rows; write .pcap or .PmuCapture"
            )
        rates = sorted({frame.config.schedule.rate for frame in configs})
        if len(rates) > 1:
            raise PdcFilterError(
                f"the reporting rate of IDCODE {configs[0].idcode} changes, between {rates[0]:g} and {rates[-1]:g} "
                "frames/s, and only a capture can hold that; write .pcap or .PmuCapture, or split the file"
            )
        self._whole = Stream(replace(configs[0], config=_union([frame.config for frame in configs])))
        self.catalog = catalog_of(self._whole)
        self.misfits = self.off_grid = 0
        self._batch: list[Entry] = []
        self._stream, self._limit = self._whole, self.catalog.chunk_slots
        self._places = self._find_places(self._stream)

    def chunks(self, entries: Iterable[Entry]) -> Iterator[Chunk]:
        """A row for each data frame of one stream, whose first entry is a configuration."""
        yield from filter(None, map(self.push, entries))
        yield from filter(None, [self.flush()])

    def push(self, entry: Entry) -> Chunk | None:
        """Take the next entry. Now and then, returns the frames taken so far."""
        frame = entry.frame
        if not isinstance(frame, bytes):
            chunk, self._stream = self.flush(), Stream(frame)
            self._places = self._find_places(self._stream)
            return chunk
        if type_of(frame) == FrameType.DATA:
            if len(frame) == self._stream.layout.size:
                self._batch.append(entry)
            else:
                self.misfits += 1
        return self.flush() if len(self._batch) >= self._limit else None

    def flush(self) -> Chunk | None:
        batch, self._batch = self._batch, []
        return self.decode(batch) if batch else None

    def _find_places(self, stream: Stream) -> tuple[Ints, Ints, Ints]:
        """Where a configuration's channels, blocks and extras go."""
        whole = self._whole
        return (
            _indexes(stream.identities, whole.identities),
            _indexes(list(_blocks(stream.config)), list(_blocks(whole.config))),
            _indexes([key for key, _ in _extras(stream.config)], [key for key, _ in _extras(whole.config)]),
        )

    def decode(self, batch: Sequence[Entry]) -> Chunk:
        """Data frames that fit the newest configuration."""
        stream, (columns, blocks, extras) = self._stream, self._places
        frames = [entry.frame for entry in batch if isinstance(entry.frame, bytes)]
        layout = stream.layout
        socs, fracsecs, qualities = times_of(frames)
        slots, offsets = located(stream.config, socs, fracsecs)
        self.off_grid += int(np.count_nonzero(np.abs(offsets) > _OFF_GRID_SLOTS))
        chunk = self.catalog.absent(slots)
        stat, values, deviation = layout.decode_many(frames)
        _restore_zero_frequencies(stream, stat, values, deviation)
        chunk.stat[:, blocks], chunk.values[:, columns] = stat, values
        chunk.extras[:, extras] = np.c_[layout.analogs(frames), layout.digitals(frames)]
        chunk.time_quality[:] = qualities
        for row, entry in enumerate(batch):
            if entry.estimates is not None:
                filled = columns[entry.estimates.columns]
                chunk.estimated[row, filled], chunk.bounds[row, filled] = True, entry.estimates.bounds
        return chunk


def _restore_zero_frequencies(stream: Stream, stat: Words, values: Floats, deviation: Mask) -> None:
    """A float FREQ of 0 is read as no deviation. In a flagged block it is filler, and on a dead line it is 0 Hz."""
    frequencies = values[:, stream.layout.frequencies]
    is_zero = deviation & (frequencies == [pmu.nominal_hz for pmu in stream.config.pmus])
    for pmu in np.flatnonzero(is_zero.any(axis=0)):
        voltages = values[:, (stream.channels.pmu == pmu) & (stream.channels.kind == Kind.V_MAG)]
        is_dead = ~voltages.any(axis=1) & bool(voltages.shape[1])
        frequencies[is_zero[:, pmu] & (is_dead | is_flagged(stat[:, pmu])), pmu] = 0


def _keyed(items: Iterable[Item], name: Callable[[Item], Hashable]) -> dict[Hashable, Item]:
    """The items by name and, since devices repeat names, by which occurrence of it they are."""
    seen: Counter[Hashable] = Counter()
    keyed: dict[Hashable, Item] = {}
    for item in items:
        seen[name(item)] += 1
        keyed[name(item), seen[name(item)]] = item
    return keyed


def _merged(lists: Iterable[Sequence[Item]], name: Callable[[Item], Hashable]) -> tuple[Item, ...]:
    return tuple({key: item for items in lists for key, item in _keyed(items, name).items()}.values())


def _blocks(config: Configuration) -> dict[Hashable, PmuConfig]:
    return _keyed(config.pmus, lambda pmu: pmu.idcode)


def _union(configs: Sequence[Configuration]) -> Configuration:
    versions: dict[Hashable, list[PmuConfig]] = {}
    for config in configs:
        for key, pmu in _blocks(config).items():
            versions.setdefault(key, []).append(pmu)
    pmus = (
        replace(
            same[0],
            phasors=_merged((pmu.phasors for pmu in same), lambda phasor: (phasor.name, phasor.is_current)),
            analogs=_merged((pmu.analogs for pmu in same), lambda analog: analog.name),
            digitals=_merged((pmu.digitals for pmu in same), lambda _: None),
        )
        for same in versions.values()
    )
    return replace(configs[0], pmus=tuple(pmus))


def _extras(config: Configuration) -> list[tuple[Hashable, Extra]]:
    """Every analog, then every digital word, each with what identifies it in another configuration."""
    analogs: list[tuple[Hashable, Extra]] = []
    digitals: list[tuple[Hashable, Extra]] = []
    for number, (block, pmu) in enumerate(_blocks(config).items()):
        named = _keyed(pmu.analogs, lambda analog: analog.name)
        analogs += [((block, key), Extra(number, analog.name)) for key, analog in named.items()]
        digitals += [((block, k), Extra(number, f"DIGITAL{k + 1}", word)) for k, word in enumerate(pmu.digitals)]
    return analogs + digitals


def _indexes(keys: Sequence[Hashable], among: Sequence[Hashable]) -> Ints:
    index = {key: place for place, key in enumerate(among)}
    return np.array([index[key] for key in keys], np.int64)
