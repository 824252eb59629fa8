"""What reading a capture through shows of one stream: its configurations, and how its data fits them."""

import itertools
import statistics
from collections import Counter
from collections.abc import Iterator, Sequence

from c37118 import ConfigFrame, FrameType
from c37118.capture import StreamKey
from c37118.framing import time_of, time_quality_of, type_of
from pdc_filter.archive.frames.configs import ConfigTracker, as_current, fingerprint, preferred

_DATA = int(FrameType.DATA)
_STAMPS_KEPT = 100
_FEWEST_STAMPS = 20


class StreamSurvey:
    """Give it each frame of the stream.

    Attributes:
        configs: its distinct configurations, the first one first.
        changes: how often the configuration changed.
        data_frames: how many it has.
        first_size: bytes in the first of them.
        misfits: data frames whose size is not that of the configuration which came before them.
        is_borrowed: its first configuration is not one that it sent for its data.
    """

    def __init__(self, key: StreamKey) -> None:
        self.key = key
        self.configs: list[ConfigFrame] = []
        self.changes = self.data_frames = self.first_size = self.misfits = 0
        self.has_time_quality = self.is_borrowed = False
        self._tracker = ConfigTracker()
        self._seen: set[bytes] = set()
        self._size: int | None = None
        self._early: Counter[int] = Counter()  # the sizes of data frames ahead of any configuration
        self._stamps: list[tuple[int, int, int]] = []

    def note(self, raw: bytes) -> None:
        if type_of(raw) == _DATA:
            self._note_data(raw)
        elif frame := self._tracker.change(raw):
            self.changes += bool(self.configs)
            self._size = frame.config.data_frame_size
            if (mark := fingerprint(frame)) not in self._seen:
                self._seen.add(mark)
                self.configs.append(frame)
        elif len(self.configs) == 1 and self._tracker.twin:
            self.configs[0] = preferred(self.configs[0], self._tracker.twin)

    def _note_data(self, raw: bytes) -> None:
        self.data_frames += 1
        self.has_time_quality |= time_quality_of(raw) != 0
        self.first_size = self.first_size or len(raw)
        if self.data_frames <= _STAMPS_KEPT and not self.changes:
            self._stamps.append(time_of(raw))
        if self._size is None:
            self._early[len(raw)] += 1
        elif len(raw) != self._size:
            self.misfits += 1

    @property
    def capability(self) -> ConfigFrame | None:
        """Its newest CFG-1."""
        return self._tracker.capability

    def borrow(self, offers: Sequence[ConfigFrame]) -> bool:
        """Start with the first offer that fits the data ahead of the stream's own configurations, if there is any."""
        fitting = next((frame for frame in offers if frame.config.data_frame_size in self._early), None)
        if fitting:
            self.configs.insert(0, as_current(fitting, self.key.idcode))
            self.is_borrowed = True
        return fitting is not None

    @property
    def unexplained(self) -> int:
        """Data frames ahead of any configuration, which the first one does not fit."""
        return self._early.total() - (self._early[self.configs[0].config.data_frame_size] if self.configs else 0)

    def faults(self) -> Iterator[str]:
        if self._tracker.malformed:
            yield f"malformed configuration frames, ignored: {self._tracker.malformed:,}"
        if self.configs and self.unexplained:
            yield (
                f"data frames that come before the configuration and do not fit it: {self.unexplained:,}; "
                "give theirs with --config-from FILE"
            )
        if self.misfits:
            yield f"data frames whose size does not fit the configuration: {self.misfits:,}"
        if (step := self._usual_step()) > 1:
            yield (
                f"its first frames fill only one slot in {step} at the declared rate, so repair takes the others for "
                "lost; if the device sends no more, correct its DATA_RATE"
            )

    def _usual_step(self) -> int:
        """The slots from one frame to the next, if that is nearly always the same; or else 1."""
        config = self.configs[0].config if self.configs else None
        if not (config and config.data_rate and config.time_base) or len(self._stamps) < _FEWEST_STAMPS:
            return 1
        slots = [config.schedule.slot(soc, fracsec) for soc, fracsec, _ in self._stamps]
        steps = [later - earlier for earlier, later in itertools.pairwise(slots)]
        usual = statistics.mode(steps)
        return usual if steps.count(usual) > 0.9 * len(steps) else 1
