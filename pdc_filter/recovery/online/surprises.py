"""How far each channel of a group has departed from what was expected of it."""

from typing import NamedTuple

import numpy as np

from pdc_filter.recovery.channels import Channels, Floats, Ints, Kind, Mask
from pdc_filter.recovery.online.pages import FAST, FORECAST, HORIZONS, KEPT_ROWS, SLOW, TURN
from pdc_filter.recovery.online.tracker import Tracker


class Tier(NamedTuple):
    """How neighbours are used in gaps of some range of ages.

    Attributes:
        first_age: the youngest gap that the tier serves.
        span: the age at which it is fitted.
        stride: it learns from one slot in this many, since spans that overlap say much the same.
        reliance: the share of a channel's own forecast in what is expected of it. The rest is to stay put relative
            to the group's rotation. Far ahead, own forecasts differ by noise, which would hide what channels share.
        nugget: variance that is always a channel's own, as a share of the whole.
        doubt: the share of a live channel's squared surprise that is taken as its own, so an outlier steers nobody.
        recency: the weight of the last few one-step errors beside the fitted model. They take over in an event.
        size: a mean error over the standard deviation that the model states, found on field recordings.
    """

    first_age: int
    span: int
    stride: int
    reliance: float
    nugget: float
    doubt: float
    recency: float
    size: float


TIERS = (
    Tier(first_age=1, span=1, stride=1, reliance=1.0, nugget=0.02, doubt=0.05, recency=0.15, size=0.7),
    Tier(first_age=2, span=4, stride=2, reliance=0.5, nugget=0.02, doubt=0.05, recency=0.05, size=0.7),
    Tier(first_age=8, span=24, stride=3, reliance=0.0, nugget=0.005, doubt=0.02, recency=0.0, size=0.7),
)
OUTDATED = 6.0  # a fitted scale this many times a channel's latest errors is stale, as when a dead line comes back
STEADINESS = 8.0  # an angle's slip against its group is believed once its square is this many times its wobble's


class Groups:
    """Groups of columns, padded to one size.

    Attributes:
        members: (groups, size) columns. `real` is False for the padding.
        group, place: (channels,), where each column is in `members`. `group` is -1 for a column in none.
    """

    def __init__(self, channels: Channels, tracker: Tracker, groups: list[Ints]) -> None:
        self.tracker = tracker
        self.members = np.zeros((len(groups), max(map(len, groups), default=1)), np.int64)
        self.real = np.zeros(self.members.shape, bool)
        self.group, self.place = np.full(len(channels), -1), np.zeros(len(channels), np.int64)
        for number, columns in enumerate(groups):
            self.members[number, : len(columns)], self.real[number, : len(columns)] = columns, True
            self.group[columns], self.place[columns] = number, np.arange(len(columns))
        self.kind = channels.kind[self.members]
        self.angle = channels.is_angle[self.members] & self.real
        self.turns_per_unit = tracker.turns_per_unit[self.members]
        self._voltage = self.angle & (self.kind == Kind.V_ANGLE)
        self._width = len(channels)
        self._horizons = np.array(HORIZONS)

    def __len__(self) -> int:
        return len(self.members)

    def are(self, groups: list[Ints]) -> bool:
        """Whether these are the same groups, in any order."""
        mine = {tuple(columns[real]) for columns, real in zip(self.members, self.real, strict=True)}
        return mine == set(map(tuple, groups))

    def synced(self, anchor: Ints, group: Ints) -> Mask:
        """(jobs, size): False for angles whose clock has been off since the slot `anchor`."""
        synced: Mask = self.tracker.history.unsynced_at[self.members[group]] * self.angle[group] < anchor[:, None]
        return synced

    def places(self, slots: Ints, group: Ints) -> Ints:
        """(..., size): where the members' states at `slots` begin in the flattened ring."""
        return (slots % self.tracker.depth * (KEPT_ROWS * self._width))[..., None] + self.members[group]

    def read(self, places: Ints, row: int | Ints) -> Floats:
        """One row of the states at `places`."""
        return self.tracker.ring.take(places + row * self._width).astype(float)

    def expected(self, tier: Tier, anchor: Ints, age: Ints, group: Ints) -> Floats:
        """(jobs, size): each member's expected change in the `age` slots after `anchor`, NaN where unknown.

        The arguments are (jobs,); `age` and `group` may also be (1,).
        """
        places, held = self.places(anchor, group), self.tracker.holds(anchor)[:, None]
        turn, ages = self.read(places, TURN), age[:, None]
        if tier.reliance == 1:
            return np.where(held, turn + self.read(places, FORECAST.start), np.nan)
        expected = ages * self._rates(places, turn, anchor, group)
        if tier.reliance:
            upper = self._horizons.searchsorted(ages)
            share = (self._horizons[upper] - ages) / (self._horizons[upper] - self._horizons[upper - 1])
            near, far = self.read(places, FORECAST.start + upper - 1), self.read(places, FORECAST.start + upper)
            expected += tier.reliance * (ages * turn + far + share * (near - far) - expected)
        return expected if held.all() else np.where(held, expected, ages * self._latest_rate(group))

    def _rates(self, places: Ints, turn: Floats, anchor: Ints, group: Ints) -> Floats:
        """The group's rotation per slot, plus the slip of any angle that is drifting steadily against it."""
        rates = np.array([turn, turn + self.read(places, FAST), turn + self.read(places, SLOW)])
        common = self._median(rates, ~np.isnan(turn) & self.synced(anchor, group), group)
        now, fast, slow = rates - common
        wobble = STEADINESS * ((fast - slow) ** 2 + (now - slow) ** 2 / 4)
        steady = (slow * slow) ** 2
        rate: Floats = (common[1] + slow * steady / (steady + wobble**2 + 1e-60)) * self.angle[group]
        return rate

    def _latest_rate(self, group: Ints) -> Floats:
        """The group's rotation now, for gaps that began before the ring."""
        columns = self.members[group]
        recent = self.tracker.last[columns] > self.tracker.top - self.tracker.depth
        turn = self.tracker.state[TURN, columns].astype(float)
        rate: Floats = self._median(turn[None], recent, group)[0] * self.angle[group]
        return rate

    def _median(self, rates: Floats, known: Mask, group: Ints) -> Floats:
        """(n, jobs, 1): the median over the known voltage angles, failing those over any known angles, else 0."""
        voting = known & self._voltage[group]
        voting |= known & self.angle[group] & ~voting.any(1, keepdims=True)
        votes, each = voting.sum(1), np.arange(len(voting))
        ordered = np.sort(np.where(voting, rates, np.inf))
        return np.where(votes > 0, (ordered[:, each, (votes - 1) // 2] + ordered[:, each, votes // 2]) / 2, 0)[
            ..., None
        ]
