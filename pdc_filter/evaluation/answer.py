"""What an evaluation comes to, in an operator's words: a verdict, and the settings that the figures support.

Voltages decide, or currents if the recording has no voltages. No suggestion goes beyond the gaps that were tried.
Each class of gap length is judged alone, since a figure over all of them depends on the mix of losses.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pdc_filter.evaluation.accuracy import LIMIT_PERCENT, PhasorErrors, Spread, sound_slots, spread_by_length
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.scores import geometric_mean
from pdc_filter.evaluation.spikes import Detection
from pdc_filter.evaluation.study import Evaluation
from pdc_filter.evaluation.wording import duration, figure, percent, plural

_LIMIT = f"{LIMIT_PERCENT:g}%"
_EVENT_REACH_S = (-0.1, 2.0)  # an event is dated to within a few slots, and its swings go on for seconds
_CLEARLY_BETTER = 0.9  # ratios within a tenth of each other change places from seed to seed
_FEW = 100  # of fewer estimates, the 99th percentile is only the worst
_WORTHWHILE = 2.0  # --max-tve must stop bad estimates this many times as readily as good ones
_MOST_WRONG = 5.0  # percent: all that a 95% bound may let through
_ENOUGH_SPIKES = 0.8  # below this share, replacement would give a false sense of safety


class Suggestion(NamedTuple):
    """`value` is None to leave the flag out, and empty for a flag that takes no value."""

    flag: str
    value: str | None
    reason: str

    @property
    def setting(self) -> str:
        if self.value is None:
            return f"no {self.flag}"
        return f"{self.flag} {self.value}".rstrip()


def verdict(evaluation: Evaluation) -> str:
    """A sentence or two."""
    if not evaluation.accuracy:
        return "No whole phasor was estimated, so there is no TVE: see the errors of magnitude and angle."
    lead, rate = evaluation.accuracy[0], evaluation.channels.rate
    shortest = lead.by_length[min(lead.by_length)]
    slots = sound_slots(lead.by_length)
    sound = f"{lead.quantity} estimates were within the {_LIMIT} TVE limit"
    if not slots:
        return f"Even in gaps of {duration(shortest.longest_slots / rate)}, only {_within(shortest)} of {sound}."
    claim = f"In gaps of up to {duration(slots / rate)}, at least 99% of {sound}"
    if slots == lead.overall.longest_slots:
        return f"{claim}."
    worst = max(lead.by_length.values(), key=lambda spread: spread.over_limit / spread.phasors)
    claim += f"; in gaps of {duration(worst.longest_slots / rate)}, {_within(worst)} were."
    passed = lead.errors.only(lead.errors.bound_percent <= LIMIT_PERCENT)
    if len(passed.slot) and (bounded := sound_slots(spread_by_length(passed))) > slots:
        share = percent(len(passed.slot), len(lead.errors.slot))
        reach = duration(bounded / rate)
        claim += f" With --max-tve {LIMIT_PERCENT:g}, which lets {share} through, at least 99% were up to {reach}."
    return claim


def _within(spread: Spread) -> str:
    return percent(spread.phasors - spread.over_limit, spread.phasors)


def worst_case(evaluation: Evaluation, pmu_names: Sequence[str]) -> str:
    """Where the worst estimate was, since one event often explains it, and whether the sample is thin."""
    if not evaluation.accuracy:
        return ""
    lead, channels = evaluation.accuracy[0], evaluation.channels
    slot, column = lead.worst_place()
    at_s = slot / channels.rate
    earliest_s, latest_s = _EVENT_REACH_S
    is_in_event = any(earliest_s <= at_s - event.time_s <= latest_s for event in evaluation.detection.events)
    place = f"{pmu_names[channels.pmu[column]]}, {duration(at_s)} into the part used"
    if is_in_event:
        place += ", during a grid event"
    text = f"The worst was off by {figure(lead.overall.worst_percent)}%, at {place}."
    if any(spread.phasors < _FEW for spread in lead.by_length.values()):
        text += f" Some lengths have under {_FEW} estimates: evaluate more --seconds before you rely on them."
    return text


def suggestions(evaluation: Evaluation) -> list[Suggestion]:
    """They are meant to be used together."""
    found = []
    if evaluation.accuracy:
        limits = _max_tve(PhasorErrors.joined([accuracy.errors for accuracy in evaluation.accuracy]))
        found = [_max_gap(evaluation, is_bounded=any(limit.value for limit in limits)), *limits]
    if evaluation.stand_ins and evaluation.stand_ins.limit_percent != LIMIT_PERCENT:
        limit = (
            evaluation.stand_ins.limit_percent
        )  # the outages' figures hold only at the limit that they were tried at
        found = [each for each in found if each.flag != "--max-tve"]
        found.append(Suggestion("--max-tve", f"{limit:g}", "The outages were tried at this limit."))
    return [*found, *_max_outage(evaluation), *_method(evaluation), _replace_suspect(evaluation.detection)]


def _max_gap(evaluation: Evaluation, is_bounded: bool) -> Suggestion:
    """If `is_bounded`, only the estimates that --max-tve lets through count."""
    lead, rate = evaluation.accuracy[0], evaluation.channels.rate
    spreads, subject = lead.by_length, f"The 99th percentile of {lead.quantity} TVE"
    passed = lead.errors.only(lead.errors.bound_percent <= LIMIT_PERCENT)
    if is_bounded and len(passed.slot):
        spreads, subject = spread_by_length(passed), f"With --max-tve, the 99th percentile of {lead.quantity} TVE"
    slots = sound_slots(spreads)
    beyond = next((spread for spread in spreads.values() if spread.longest_slots > slots), None)
    if beyond and not slots:
        reason = f"{subject} is {figure(beyond.p99_percent)}% even in the shortest gaps, so fill no longer ones."
        return Suggestion("--max-gap", _seconds(beyond.longest_slots, rate), reason)
    reason = f"{subject} is within {_LIMIT} up to this length"
    if beyond:
        reason += f". In gaps of up to {duration(beyond.longest_slots / rate)}, it is {figure(beyond.p99_percent)}%."
    elif slots + 1 > evaluation.plan.max_gap_s * rate:
        reason += ". To try longer gaps, evaluate with a larger --max-gap."
    else:
        reason += ", the longest that was scored."
    return Suggestion("--max-gap", _seconds(slots, rate), reason)


def _max_outage(evaluation: Evaluation) -> list[Suggestion]:
    """Nothing, unless outages were tried."""
    tried = evaluation.stand_ins
    if tried is None:
        return []
    filled = [result for result in tried.pmus if result.wrong_percent is not None]
    if not filled:
        return [Suggestion("--max-outage", None, "No PMU could be estimated from the others within the limit.")]
    weights = [result.filled_percent for result in filled]
    wrong = float(np.average([result.wrong_percent or 0.0 for result in filled], weights=weights))
    reason = (
        f"With each PMU withheld in turn, {sum(weights) / len(tried.pmus):.0f}% of the outage was filled, and "
        f"{wrong:.1f}% of those estimates were off by more than {tried.limit_percent:g}%."
    )
    return [Suggestion("--max-outage", f"{tried.tried_s:.4g}" if wrong <= _MOST_WRONG else None, reason)]


def _seconds(slots: int, rate: float) -> str:
    """Rounded up to a millisecond, so that the setting covers that many slots."""
    return f"{math.ceil(1000 * slots / rate - 1e-6) / 1000:g}"


def _max_tve(errors: PhasorErrors) -> list[Suggestion]:
    """Nothing for a method that gives no bounds."""
    if np.isnan(errors.bound_percent).all():
        return []
    is_bad, is_stopped = errors.tve_percent > LIMIT_PERCENT, errors.bound_percent > LIMIT_PERCENT
    bad, good = int(is_bad.sum()), int((~is_bad).sum())
    if not bad:
        return [Suggestion("--max-tve", None, f"No estimate of any phasor was off by more than {_LIMIT}.")]
    bad_stopped, good_stopped = int((is_bad & is_stopped).sum()), int((~is_bad & is_stopped).sum())
    reason = (
        f"A limit of {_LIMIT} on the bound would hold back {percent(bad_stopped, bad)} of the {plural(bad, 'phasor')} "
        f"that were off by more than that, and {percent(good_stopped, max(good, 1))} of the others."
    )
    helps = bad_stopped / bad > _WORTHWHILE * good_stopped / max(good, 1)
    return [Suggestion("--max-tve", f"{LIMIT_PERCENT:g}" if helps else None, reason)]


def _method(evaluation: Evaluation) -> list[Suggestion]:
    """Nothing, unless another method that the filter offers clearly beats the first."""
    lead = evaluation.plan.lead
    offered = {method: method.name for method in evaluation.plan.methods if method.offline == lead.offline}
    offered[lead.yardstick] = "linear" if lead.offline else "hold"
    ratios: dict[Method, float] = {}
    for method in offered:
        if ratio := geometric_mean(evaluation.ratios(method)):
            ratios[method] = ratio
    if lead not in ratios:
        return []
    best = min(ratios, key=ratios.__getitem__)
    share = ratios[best] / ratios[lead]
    if share > _CLEARLY_BETTER:
        return []
    return [Suggestion("--method", offered[best], f"Its mean error here is {share:.2f} times that of {lead.label}.")]


def _replace_suspect(found: Detection) -> Suggestion:
    reason = (
        f"It would replace {found.spikes_replaced:,} of {plural(found.spikes, 'injected spike')}, and "
        f"{found.blocks_replaced:,} of the recording's own {plural(found.blocks, 'block')}."
    )
    if found.blocks_replaced:
        return Suggestion("--replace-suspect", None, f"{reason} Check that those are bad before you set it.")
    is_useful = found.spikes_replaced > _ENOUGH_SPIKES * found.spikes
    return Suggestion("--replace-suspect", "" if is_useful else None, reason)
