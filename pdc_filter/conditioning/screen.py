"""With --replace-suspect, holds a source's doubtful frames until detection has judged them."""

from collections.abc import Iterator

from pdc_filter.conditioning.link import NEVER
from pdc_filter.conditioning.stream import Reading, Stream
from pdc_filter.recovery.detection import Cause, Detector, Finding, Verdict

_HOLD_SLOTS = 3.5  # a verdict needs at most three more frames
_JITTER_S = 0.1


class Screen:
    """Runs one source's frames through a detector, in order.

    Attributes:
        held: readings that await a verdict, by index. The caller removes each as it stores the judged one.
        deadline: when to stop waiting for the frames that would give it.
    """

    def __init__(self, stream: Stream) -> None:
        self._detector = Detector(stream.channels)
        self._patience_s = _HOLD_SLOTS / stream.channels.rate + _JITTER_S
        self.held: dict[int, Reading] = {}
        self.deadline = NEVER

    def push(self, index: int, reading: Reading, at: float) -> list[tuple[int, Reading, list[Finding]]]:
        """Take the newest frame, and return those that have been judged, with the bad data found in them."""
        if not self.held:
            self.deadline = at + self._patience_s
        self.held[index] = reading
        judged = list(self._judged(self._detector.push(index, reading.values)))
        if judged:
            self.deadline = at + self._patience_s if len(self.held) > len(judged) else NEVER
        return judged

    def flush(self) -> list[tuple[int, Reading, list[Finding]]]:
        self.deadline = NEVER
        return list(self._judged(self._detector.flush()))

    def _judged(self, verdicts: list[Verdict]) -> Iterator[tuple[int, Reading, list[Finding]]]:
        for index, suspect, findings in verdicts:
            reading = self.held[index]
            bad_data = [finding for finding in findings if finding.cause is not Cause.EVENT]
            yield index, reading if suspect is None else reading.distrusting(suspect), bad_data
