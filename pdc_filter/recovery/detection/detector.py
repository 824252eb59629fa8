"""The detector: walks the slots, screens out the quiet ones and has the rest examined."""

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats
from pdc_filter.recovery.detection.columns import Columns
from pdc_filter.recovery.detection.events import Events
from pdc_filter.recovery.detection.excursions import Excursions
from pdc_filter.recovery.detection.habits import Habits
from pdc_filter.recovery.detection.residuals import Forecast
from pdc_filter.recovery.detection.screen import Screen
from pdc_filter.recovery.detection.stuck import Stuck
from pdc_filter.recovery.detection.verdicts import MAX_WAIT_SLOTS, Finding, Verdict
from pdc_filter.recovery.detection.window import SPAN, Window
from pdc_filter.recovery.neighbourhood import Neighbourhood

_LESSON_VALUES = 200_000  # a few milliseconds of learning; a whole span of thousands of PMUs would hold up a live slot
_SHORTEST_LESSON = 12  # slots; it leaves enough residuals to judge the noise by


class Detector:
    """Finds spikes, frozen values, all-zero blocks, angle jumps and grid events in one stream.

    Values are as in `Channels`, NaN where missing. Slots increase and may skip; one that goes backwards starts the
    stream afresh. The first 32 slots are only learnt from. The verdicts do not depend on how the stream is cut into
    calls, and memory does not grow.
    """

    def __init__(self, channels: Channels, neighbourhood: Neighbourhood | None = None) -> None:
        self._columns = Columns(neighbourhood or Neighbourhood(channels))
        self._habits = Habits(self._columns)
        self._walk: _Walk | None = None

    def push(self, slot: int, values: Floats) -> list[Verdict]:
        """Judge one slot (channels,).

        Every pushed slot gets one verdict, in order: a clean slot at once, a doubtful one within three more slots.

        Raises:
            ValueError: if `values` has the wrong shape.
        """
        return self._feed(slot, values[None], every_slot=True)

    def scan(self, first: int, values: Floats) -> list[Verdict]:
        """Like `push` for consecutive slots (slots, channels), but returns only verdicts that have something to say."""
        return self._feed(first, values, every_slot=False)

    def flush(self) -> list[Verdict]:
        """Settle the slots that are waiting, in favour of the measurement. The stream may go on afterwards."""
        return self._walk.settle(every_slot=True, final=True) if self._walk else []

    def _feed(self, first: int, values: Floats, every_slot: bool) -> list[Verdict]:
        channels = self._columns.count
        if values.ndim != 2 or values.shape[1] != channels:
            raise ValueError(f"each slot needs {channels} values, not shape {values.shape[1:]}")
        if not channels:
            return [Verdict(first)] if every_slot else []
        verdicts: list[Verdict] = []
        skipped = first - self._walk.next_slot if self._walk else 0
        if self._walk is None or not 0 <= skipped <= 2 * SPAN:
            verdicts += self._walk.settle(every_slot, final=True) if self._walk else []
            self._walk = _Walk(self._columns, self._habits, first)
        elif skipped:
            verdicts += self._walk.take(np.full((skipped, channels), np.nan), every_slot, given=False)
        return verdicts + self._walk.take(values, every_slot, given=True)


class _Walk:
    """The state of one unbroken run of slots."""

    def __init__(self, columns: Columns, habits: Habits, first_slot: int) -> None:
        self._columns, self._habits = columns, habits
        self._window = Window(columns.count, first_slot)
        self._screen = Screen(columns, habits)
        self._stuck = Stuck(columns, habits)
        self._excursions = Excursions(columns, first_slot)
        self._events = Events(columns, habits, first_slot)
        self._findings: list[Finding] = []
        self._lesson_due = True  # learning costs more than screening, so every other quiet span is passed over
        self._stride = SPAN  # slots screened at once; short after a doubtful slot, since more tend to follow

    @property
    def next_slot(self) -> int:
        return self._window.slot(self._window.end)

    def take(self, values: Floats, every_slot: bool, given: bool) -> list[Verdict]:
        verdicts: list[Verdict] = []
        while len(values):
            values = values[self._window.append(values, given) :]
            verdicts += self.settle(every_slot, final=False)
        return verdicts

    def settle(self, every_slot: bool, final: bool) -> list[Verdict]:
        """Give verdicts from the cursor on, as far as the slots in hand allow."""
        window = self._window
        verdicts: list[Verdict] = []
        while window.cursor < window.end:
            start = window.cursor
            clear = self._admit_quiet()
            if every_slot:
                verdicts += [Verdict(window.slot(row)) for row in range(start, window.cursor) if window.given[row]]
            if not clear:
                if not self._examine(final or window.end - window.cursor > MAX_WAIT_SLOTS):
                    break
                verdicts += self._pronounce(every_slot)
            if window.cursor == 2 * SPAN:
                self._learn()
        return verdicts

    def _admit_quiet(self) -> bool:
        """Move the cursor past quiet slots. Returns False if it stops at one that needs examining."""
        window, due = self._window, self._events.due
        stop = min(window.end, 2 * SPAN, window.cursor + self._stride)
        if due is not None:
            stop = min(stop, window.row(due))
        busy = self._stuck.active or self._findings or window.cursor < window.clear_from
        if busy or stop <= window.cursor:
            return False
        window.cursor += self._screen.admit(window.values[window.cursor - 1 : stop])
        self._stride = min(4 * self._stride, SPAN)
        return window.cursor == stop

    def _examine(self, final: bool) -> bool:
        """Decide on the slot at the cursor. Returns False if it has to wait."""
        window = self._window
        row, slot = window.cursor, window.slot(window.cursor)
        repeats = self._stuck.examine(window, final)
        if repeats is None:
            return False
        forecast = Forecast(self._columns, self._habits, window, ignore=repeats.frozen)
        outcome = self._excursions.judge(window, forecast, final)
        if outcome is None:
            return False
        self._habits.drift = forecast.drift  # or a change of frequency would make every slot doubtful
        self._findings += self._stuck.accept(repeats, window) + outcome.findings
        self._events.note(slot, outcome.event)
        if self._events.due == slot:
            self._findings += self._events.report(window, row)
        return True

    def _pronounce(self, every_slot: bool) -> list[Verdict]:
        """Move past the slot just examined, and give its verdict if one is wanted."""
        window = self._window
        row = window.cursor
        self._screen.skip(window.values[row])
        window.cursor, self._stride, self._lesson_due = row + 1, 2, True
        if not window.given[row]:
            return []
        suspect = window.suspect[row].copy() if window.suspect[row].any() else None
        findings, self._findings = tuple(self._findings), []
        return [Verdict(window.slot(row), suspect, findings)] if every_slot or findings or suspect is not None else []

    def _learn(self) -> None:
        window = self._window
        if self._lesson_due:
            slots = min(max(_LESSON_VALUES // self._columns.count, _SHORTEST_LESSON), SPAN)
            self._habits.learn(self._columns.steps(window.values[2 * SPAN - slots - 1 : 2 * SPAN]), self._screen.latest)
        self._lesson_due = not self._lesson_due
        self._events.watch_frequency(window)
        window.slide()
