"""What the two kinds of output share."""

from abc import ABC, abstractmethod
from functools import partial

from pdc_filter.conditioning.link import NEVER
from pdc_filter.conditioning.member import Member
from pdc_filter.conditioning.notices import Sink
from pdc_filter.conditioning.plan import OutputPlan
from pdc_filter.conditioning.source import Source
from pdc_filter.conditioning.status import OutputStatus, Tally


class Output(ABC):
    """Walks the slots in order, and sends each when its sources have delivered it or lost it.

    Attributes:
        deadline: when `pump` next has something to do, if no frame comes first.
        resume_after_s: the `passed_s` of an output that this one replaces, so that no slot leaves twice.
    """

    def __init__(self, plan: OutputPlan, sink: Sink) -> None:
        self.plan, self._sink = plan, sink
        self.deadline = NEVER
        self.resume_after_s: float | None = None
        self._members: dict[str, Member] = {}
        self._tallies = {name: Tally() for name in plan.sources}
        self._frames = 0

    @property
    def problem(self) -> str | None:
        """Why it can send nothing."""
        return None

    def attach(self, source: Source) -> None:
        """Listen to a source, unless it does already. Call `pump` afterwards."""
        if self not in source.watchers:
            member = self._members[source.name] = Member(self.plan, source, self._tallies[source.name])
            source.watchers[self] = partial(self._arrived, member)
            self._attached(member)

    def detach(self, source: Source, now: float) -> None:
        """Stop listening to a source. What it has delivered still leaves."""
        member = self._members[source.name]
        self._detaching(member, now)
        member.close_gap()
        del source.watchers[self]

    def replan(self, plan: OutputPlan) -> None:
        """Carry on from the same slot under a new plan of the same kind. Call `pump` afterwards."""
        self.plan = plan
        self._tallies = {name: self._tallies.get(name) or Tally() for name in plan.sources}
        for name in self._members.keys() - plan.sources:
            member = self._members.pop(name)
            member.close_gap()
            member.source.watchers.pop(self, None)
        self._replanned()

    def close(self, now: float) -> None:
        """Send all that has arrived, and stop."""
        for name, member in self._members.items():
            self.drain(name, now)
            member.source.watchers.pop(self, None)
        self.close_gaps()

    def close_gaps(self) -> None:
        for member in self._members.values():
            member.close_gap()

    def reconfigured(self, now: float) -> None:
        """A source has a new configuration."""
        self.pump(now)

    def status(self) -> OutputStatus:
        return OutputStatus(self.plan.name, self._frames, self._tallies, self.problem)

    @property
    @abstractmethod
    def passed_s(self) -> float | None:
        """The position on the shared axis of the last slot dealt with."""

    @abstractmethod
    def pump(self, now: float) -> None:
        """Send every slot that is ready, and set `deadline`."""

    @abstractmethod
    def drain(self, source: str, now: float) -> None:
        """Send every slot up to this source's newest, without waiting."""

    @abstractmethod
    def _replanned(self) -> None: ...

    @abstractmethod
    def _attached(self, member: Member) -> None: ...

    @abstractmethod
    def _detaching(self, member: Member, now: float) -> None: ...

    @abstractmethod
    def _arrived(self, member: Member, index: int, now: float) -> None: ...

    def _send(self, frame: bytes) -> None:
        self._sink.send_data(self.plan.name, frame)
        self._frames += 1
