"""The whole evaluation: every method under every loss, and the detector, on one recording."""

import itertools
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.accuracy import Accuracy, PhasorErrors, measure_accuracy
from pdc_filter.evaluation.applications import Applications, QuantityErrors
from pdc_filter.evaluation.losses import BURSTS, Loss, add_noise
from pdc_filter.evaluation.methods import BASELINES, METHODS, OFFLINE_YARDSTICK, Filled, Method
from pdc_filter.evaluation.scores import Score, Scorer, geometric_mean
from pdc_filter.evaluation.spikes import Detection, measure_detection
from pdc_filter.evaluation.stand_ins import StandIns, measure_stand_ins
from pdc_filter.recovery.channels import Channels, Floats
from pdc_filter.recovery.finishing.limits import HAND_OVER_S, Limits

LOSSES = (Loss("random", 10), Loss("simultaneous", 10), Loss("bursts", 1), Loss("outages", 0.2))
WARM_UP_S = 5.0  # nothing is withheld at first, so that the methods are scored as they run, not as they start
WARM_UP_SLOTS = 32  # or this many at a low rate; but never more than a quarter of the recording
MIN_SLOTS = 100  # fewer would measure luck
LARGEST = 1e30  # a value beyond this is no measurement


@dataclass(frozen=True)
class Plan:
    """What to try. The baselines are always run beside `methods`.

    Attributes:
        long_gaps: also try the first method on gaps as long as `max_gap_s`, so that its accuracy covers them all.
        max_outage_s: also withhold each PMU for this long, and estimate it while its bound is within `max_tve`.
    """

    losses: tuple[Loss, ...] = LOSSES
    methods: tuple[Method, ...] = tuple(Method(name) for name in METHODS)
    noise_percent: float = 0.0
    max_gap_s: float = 2.0
    seed: int = 0
    long_gaps: bool = False
    max_outage_s: float = 0.0
    max_tve: float | None = None

    @property
    def lead(self) -> Method:
        """The method whose accuracy is the answer."""
        return self.contenders()[0]

    def contenders(self) -> list[Method]:
        """Those that only look back, then those that also look ahead, each followed by its baselines."""
        online = [method for method in self.methods if not method.offline] + [Method(name) for name in BASELINES]
        offline = [method for method in self.methods if method.offline]
        return online + offline + [Method(OFFLINE_YARDSTICK, offline=True)] * bool(offline)


@dataclass(frozen=True)
class Result:
    """One method under one loss.

    Attributes:
        ratios: as `Score.ratios`, to rotating hold or, offline, to linear interpolation.
        rank: the median and the highest rank retained, if the method tells.
    """

    method: Method
    overall: Score
    by_length: dict[str, Score]
    ratios: list[float]
    rank: tuple[int, int] | None

    @property
    def ratio(self) -> float | None:
        return geometric_mean(self.ratios)


class Example(NamedTuple):
    """One method's estimates in one trial, to plot."""

    loss: Loss
    method: Method
    given: Floats
    filled: Filled


@dataclass
class Evaluation:
    """The outcome of `evaluate`.

    Attributes:
        values: (slots, channels) what was evaluated.
        trials: the results of each loss; none if it withheld nothing that could be scored.
        accuracy: of the first method over all trials; voltages, then currents, as far as there are any.
        applications: its errors over all trials in what applications compute, as far as the channels give that.
        example: the first method in the trial with the longest gaps.
        stand_ins: how long each PMU could be stood in for, if the plan asks.
    """

    plan: Plan
    channels: Channels
    values: Floats
    detection: Detection
    trials: dict[Loss, list[Result]] = field(default_factory=dict)
    accuracy: list[Accuracy] = field(default_factory=list)
    applications: list[QuantityErrors] = field(default_factory=list)
    example: Example | None = None
    stand_ins: StandIns | None = None

    def ratios(self, method: Method) -> list[float]:
        """A method's ratios from every trial."""
        results = (result for trial in self.trials.values() for result in trial)
        return [ratio for result in results if result.method == method for ratio in result.ratios]


def evaluate(
    values: Floats,
    channels: Channels,
    plan: Plan,
    progress: Callable[[float], object] = lambda share: None,
    longer: Floats | None = None,
) -> Evaluation:
    """Withhold samples of (slots, channels), NaN where missing, and score the estimates. The same seed repeats it.

    `progress` is told the share of the work that is done. Outages are tried on `longer`, if that is given.

    Raises:
        PdcFilterError: if there is too little data to score.
    """
    values = np.where(np.abs(values) < LARGEST, values, np.nan)
    usable = int((~np.isnan(values)).any(axis=1).sum())
    if usable < MIN_SLOTS:
        raise PdcFilterError(f"only {usable} slots hold usable measurements: evaluate at least {MIN_SLOTS}")
    evaluation = Evaluation(plan, channels, values, measure_detection(values, channels, _generator(plan, "spikes")))
    errors: dict[Method, list[PhasorErrors]] = {plan.lead: [], plan.lead.yardstick: []}
    applications = Applications(values, channels, plan.max_gap_s)
    long_losses = _long_losses(plan, len(values) / channels.rate)
    done, runs = itertools.count(1), len(plan.losses) * len(plan.contenders()) + len(long_losses) * len(errors)

    def on_run() -> None:
        progress(next(done) / runs)

    for loss in plan.losses:
        evaluation.trials[loss] = _trial(evaluation, loss, plan.contenders(), errors, applications, on_run)
    if not any(evaluation.trials.values()):
        raise PdcFilterError(
            f"no withheld sample lies in a gap of {plan.max_gap_s:g} s or less: raise --max-gap, or withhold more"
        )
    for loss in long_losses:
        _trial(evaluation, loss, list(errors), errors, applications, on_run)
    own, baseline = (PhasorErrors.joined(errors[method]) for method in (plan.lead, plan.lead.yardstick))
    evaluation.accuracy = measure_accuracy(own, baseline, channels)
    evaluation.applications = applications.errors()
    if plan.max_outage_s:
        longer = values if longer is None else np.where(np.abs(longer) < LARGEST, longer, np.nan)
        evaluation.stand_ins = measure_stand_ins(
            longer, channels, Limits(min(plan.max_gap_s, HAND_OVER_S), plan.max_outage_s, plan.max_tve)
        )
    return evaluation


def _long_losses(plan: Plan, length_s: float) -> list[Loss]:
    """No gap takes more than a quarter of the recording, so that there is room for several."""
    if not plan.long_gaps:
        return []
    losses = (Loss(model, min(plan.max_gap_s, length_s / 4)) for model in BURSTS)
    return [loss for loss in losses if loss not in plan.losses]


def _generator(plan: Plan, purpose: str) -> np.random.Generator:
    """A stream of its own for each purpose, so that adding a loss does not change the others."""
    return np.random.default_rng([plan.seed, zlib.crc32(purpose.encode())])


def _damage(values: Floats, channels: Channels, plan: Plan, loss: Loss) -> Floats:
    first = min(max(round(WARM_UP_S * channels.rate), WARM_UP_SLOTS), len(values) // 4)
    lost = loss.withhold(len(values) - first - 1, channels.pmu_count, channels.rate, _generator(plan, str(loss)))
    noisy = plan.noise_percent > 0
    given = add_noise(values, channels, plan.noise_percent, _generator(plan, "noise")) if noisy else values.copy()
    given[first:-1][lost[:, channels.pmu]] = np.nan
    return given


def _trial(
    evaluation: Evaluation,
    loss: Loss,
    methods: list[Method],
    errors: dict[Method, list[PhasorErrors]],
    applications: Applications,
    on_run: Callable[[], object],
) -> list[Result]:
    """Score `methods` under one loss. Those that are keys of `errors` add the error of each phasor there.

    They are the first method and its baseline, which also go to `applications`.
    """
    plan, channels = evaluation.plan, evaluation.channels
    given = _damage(evaluation.values, channels, plan, loss)
    scorer = Scorer(evaluation.values, given, channels, plan.max_gap_s)
    scores, ranks, fills = {}, {}, {}
    for method in methods if len(scorer) else ():
        filled = method.fill(given, channels, plan.max_gap_s)
        on_run()
        scores[method] = scorer.score(filled)
        if method in errors:
            errors[method].append(scorer.phasor_errors(filled))
            fills[method] = filled.values
        if filled.ranks is not None and len(filled.ranks):
            ranks[method] = int(np.median(filled.ranks)), int(filled.ranks.max())
        if len(scores) == 1 and (evaluation.example is None or loss.burst_s > evaluation.example.loss.burst_s):
            evaluation.example = Example(loss, method, given, filled)
    if fills:
        applications.add(given, fills[plan.lead], fills[plan.lead.yardstick])
    results = []
    for method, (overall, by_length) in scores.items():
        yardstick, _ = scores[method.yardstick]
        results.append(Result(method, overall, by_length, overall.ratios(yardstick), ranks.get(method)))
    return results
