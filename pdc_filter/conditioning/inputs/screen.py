"""With --replace-suspect, holds a source's doubtful frames until detection has judged them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from pdc_filter.conditioning.frames.stream import Reading, Stream
from pdc_filter.conditioning.inputs.epochs import Arrival
from pdc_filter.recovery.detection import Cause, Detector, Finding, Verdict

_HOLD_SLOTS = 3.5  # a verdict needs at most three more frames
_JITTER_S = 0.1


@dataclass(slots=True)
class Screened:
    """A frame on its way through the screen.

    Attributes:
        copies: the bits of the links that have delivered it.
        spares: its twins' copies.
        findings: the bad data that its verdict names.
    """

    position: int
    reading: Reading
    at: float
    copies: int
    spares: list[Arrival]
    findings: Sequence[Finding] = ()


class Screen:
    """Runs one source's frames through a detector, in order.

    Attributes:
        held: the frames that await a verdict, by position.
        deadline: when to stop waiting for the frames that would give it.
    """

    def __init__(self, stream: Stream) -> None:
        self._detector = Detector(stream.channels)
        self._patience_s = _HOLD_SLOTS / stream.channels.rate + _JITTER_S
        self.held: dict[int, Screened] = {}
        self.deadline = math.inf

    def push(self, frame: Screened) -> list[Screened]:
        """Take the newest frame, and return those that have been judged."""
        self.held[frame.position] = frame
        judged = self._judged(self._detector.push(frame.position, frame.reading.values))
        if not self.held:
            self.deadline = math.inf
        elif judged or len(self.held) == 1:
            self.deadline = frame.at + self._patience_s
        return judged

    def flush(self) -> list[Screened]:
        self.deadline = math.inf
        return self._judged(self._detector.flush())

    def _judged(self, verdicts: list[Verdict]) -> list[Screened]:
        judged = []
        for position, suspect, findings in verdicts:
            frame = self.held.pop(position)
            if suspect is not None:
                frame.reading = frame.reading.distrusting(suspect)
            frame.findings = [finding for finding in findings if finding.cause is not Cause.EVENT]
            judged.append(frame)
        return judged
