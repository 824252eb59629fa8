"""What the two kinds of output share."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

from pdc_filter.conditioning.link import NEVER
from pdc_filter.conditioning.member import Member
from pdc_filter.conditioning.notices import Sink
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.pool import Pool
from pdc_filter.conditioning.source import Source
from pdc_filter.conditioning.status import OutputStatus, Tally


class Output(ABC):
    """Walks the slots in order, and sends each when its sources have delivered it or lost it.

    Attributes:
        deadline: when `pump` next has something to do, if no frame comes first.
    """

    def __init__(self, plan: OutputPlan, sink: Sink) -> None:
        self.plan, self._sink = plan, sink
        self.deadline = NEVER
        self._members: dict[str, Member] = {}
        self._watchers: dict[str, Callable[[int, float], None]] = {}
        self._tallies = {name: Tally() for name in plan.sources}
        self._frames = 0
        self._problem: str | None = None

    def attach(self, source: Source, pool: Pool, now: float) -> None:
        """A source's configuration is known, or its rate has changed."""
        member = self._members[source.name] = Member(self.plan, source, pool, self._tallies[source.name])
        self._watchers[source.name] = partial(self._arrived, member)
        source.watchers.append(self._watchers[source.name])
        self._attached(member, now)

    def detach(self, source: Source, now: float) -> None:
        """Send all that this source has delivered, and stop listening to it."""
        self.drain(source.name, now)
        self._members[source.name].close_gap()
        source.watchers.remove(self._watchers.pop(source.name))

    def close(self, now: float) -> None:
        for name in list(self._watchers):
            self.detach(self._members[name].source, now)

    def close_gaps(self) -> None:
        for member in self._members.values():
            member.close_gap()

    def reconfigured(self, now: float) -> None:
        """A source has a new configuration at the same rate."""
        self.pump(now)

    def status(self) -> OutputStatus:
        return OutputStatus(self.plan.name, self._frames, self._tallies, self._problem)

    @abstractmethod
    def pump(self, now: float) -> None:
        """Send every slot that is ready, and set `deadline`."""

    @abstractmethod
    def drain(self, source: str, now: float) -> None:
        """Send every slot up to this source's newest, without waiting."""

    @abstractmethod
    def _attached(self, member: Member, now: float) -> None: ...

    @abstractmethod
    def _arrived(self, member: Member, index: int, now: float) -> None: ...

    def _send(self, frame: bytes) -> None:
        self._sink.send_data(self.plan.name, frame)
        self._frames += 1
