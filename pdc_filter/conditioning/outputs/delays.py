"""Names the source that sets an output's delay, and those whose measurements all come too late for it."""

from collections.abc import Callable, Sequence

from pdc_filter.conditioning.inputs.store import Row
from pdc_filter.conditioning.notices import Remark
from pdc_filter.conditioning.outputs.waits import Lags
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.status import Delay

_NOTABLE_S = 0.25  # routes differ by less, and nobody need hear of it
_CHANGE = 0.25  # a delay must move by this share of itself to be told again
_LASTING_S = 4.0  # longer than a new steady delay takes to be learnt


class DelayWatch:
    """Looks about twice a second, and tells the log what has changed.

    Attributes:
        delay: the source that the output waits for longest, if that is notable.
        too_late: the sources that have been coming after their wait for some seconds.
    """

    def __init__(self, notify: Callable[[Remark], None]) -> None:
        self._notify = notify
        self.delay: Delay | None = None
        self.too_late: tuple[Delay, ...] = ()
        self._told: Delay | None = None
        self._late_since: dict[str, float] = {}

    def look(self, plan: OutputPlan, rows: Sequence[Row], lags: Lags, now: float) -> None:
        slowest = int(lags.awaited_s.argmax())
        longest_s = lags.awaited_s.item(slowest)
        self.delay = Delay(rows[slowest].name, longest_s) if longest_s >= _NOTABLE_S else None
        self._tell_delay(plan.name, longest_s)
        late = [Delay(rows[k].name, lags.recent_s.item(k)) for k in lags.is_too_late.nonzero()[0].tolist()]
        self._late_since = {name: self._late_since.get(name, now) for name, _ in late}
        told = {name for name, _ in self.too_late}
        self.too_late = tuple(one for one in late if now - self._late_since[one.source] >= _LASTING_S)
        for name, seconds in self.too_late:
            if name not in told:
                message = f"every measurement of {name} comes too late, {seconds:.2f} s behind the quickest source; "
                self._notify(Remark(plan.name, message + _remedy(plan, seconds)))

    def _tell_delay(self, output: str, longest_s: float) -> None:
        """Sources that are about equally late take turns at being the slowest, which is no news."""
        told_s = self._told.seconds if self._told else 0.0
        if self.delay and abs(longest_s - told_s) > _CHANGE * told_s:
            message = f"its delay is set by {self.delay.source}, which is {longest_s:.2f} s behind the quickest source"
            self._notify(Remark(output, message, warning=False))
            self._told = self.delay
        elif self._told and longest_s < _NOTABLE_S / 2:
            self._notify(Remark(output, f"it is no longer delayed by {self._told.source}", warning=False))
            self._told = None


def _remedy(plan: OutputPlan, behind_s: float) -> str:
    if behind_s > plan.longest_delay_s:
        return f"to wait for it, raise max_delay_ms from {1000 * plan.longest_delay_s:g}"
    return "its delay is not steady, so check the device's rate and clock, or raise wait_ms"
