import numpy as np
import pytest

from pdc_filter.evaluation import answer, summary
from pdc_filter.evaluation.accuracy import PhasorErrors, measure_accuracy
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.spikes import Detection, Event
from pdc_filter.evaluation.study import Evaluation, Plan, evaluate
from pdc_filter.recovery.channels import Channels
from tests.support.ambient import ambient

CHANNELS = Channels.of_pmus(["VI", "VI"], rate=60)
VOLTAGE, CURRENT, SECOND_VOLTAGE = 0, 1, 2
QUIET = Detection(spikes=10, spikes_replaced=10, blocks=1000, blocks_replaced=0, findings={}, events=())


def phasors(gap_slots, tve, bound=0.5, column=VOLTAGE):
    count = len(tve)
    places = np.arange(count), np.full(count, column), np.full(count, gap_slots)
    return PhasorErrors(*places, np.array(tve, float), np.broadcast_to(bound, count))


def judged(*parts, detection=QUIET):
    errors = PhasorErrors.joined(parts)
    accuracy = measure_accuracy(errors, errors._replace(tve_percent=2 * errors.tve_percent), CHANNELS)
    return Evaluation(Plan(), CHANNELS, np.zeros((1, len(CHANNELS))), detection, accuracy=accuracy)


def settings(evaluation):
    return [suggestion.setting for suggestion in answer.suggestions(evaluation)]


def test_the_table_gives_median_99th_percentile_and_worst_by_length_with_currents_apart():
    evaluation = judged(
        phasors(1, np.arange(1, 202) / 100), phasors(4, [0.1]), phasors(9, [0.3]), phasors(1, [7], 1, 1)
    )
    voltage, current, _ = summary.answer_tables(evaluation)
    assert voltage.rows[:2] == [
        ["17 ms", "1.01", "1.99", "2.01", "49.75%", "201", "3.98"],
        ["67 ms to 150 ms", "0.200", "0.300", "0.300", "100%", "2", "0.600"],
    ]
    assert current.rows[0][:4] == ["17 ms", "7.00", "7.00", "7.00"]


def test_sound_gaps_of_every_length_need_no_limit_on_the_bound():
    evaluation = judged(phasors(1, [0.1] * 50), phasors(120, [0.9] * 50))
    assert answer.verdict(evaluation) == (
        "In gaps of up to 2 s, at least 99% of voltage estimates were within the 1% TVE limit."
    )
    assert settings(evaluation) == ["--max-gap 2", "no --max-tve", "--replace-suspect"]


def test_the_first_length_that_fails_ends_the_gap_even_if_a_longer_one_was_lucky():
    evaluation = judged(phasors(2, [0.1] * 50), phasors(20, [0.1] * 48 + [3, 3]), phasors(120, [0.1] * 50))
    assert answer.verdict(evaluation).startswith("In gaps of up to 33 ms,")
    assert answer.verdict(evaluation).endswith("; in gaps of 333 ms, 96.00% were.")
    assert settings(evaluation)[:2] == ["--max-gap 0.034", "no --max-tve"]


def test_a_bound_that_foresees_the_bad_estimates_allows_longer_gaps():
    tve = np.array([0.1] * 40 + [3] * 10)
    evaluation = judged(phasors(2, [0.1] * 50), phasors(120, tve, bound=2 * tve))
    assert answer.verdict(evaluation).endswith(
        "80.00% were. With --max-tve 1, which lets 90.00% through, at least 99% were up to 2 s."
    )
    assert settings(evaluation)[:2] == ["--max-gap 2", "--max-tve 1"]


def test_currents_decide_where_there_are_no_voltages_and_failure_is_said_plainly():
    evaluation = judged(phasors(1, [0.1, 5], bound=np.nan, column=CURRENT))
    assert answer.verdict(evaluation).startswith("Even in gaps of 17 ms, only 50.00% of current estimates")
    assert settings(evaluation) == ["--max-gap 0.017", "--replace-suspect"]


def test_the_worst_estimate_is_placed_and_replacement_is_not_advised_if_it_touches_the_recording():
    detection = Detection(10, 10, 1000, 3, {}, (Event(0.9, (0, 1), 2),))
    evaluation = judged(phasors(1, [0.1] * 60 + [12], column=SECOND_VOLTAGE), detection=detection)
    assert answer.worst_case(evaluation, ["A", "B"]) == (
        "The worst was off by 12.0%, at B, 1 s into the part used, during a grid event. "
        "Some lengths have under 100 estimates: evaluate more --seconds before you rely on them."
    )
    assert settings(evaluation)[-1] == "no --replace-suspect"


def test_long_gaps_are_tried_for_the_answer_without_joining_the_trials():
    channels, values = ambient(("VI",) * 2, slots=900)
    plan = Plan((Loss("random", 10),), (Method("osvt"),), max_gap_s=1.5, long_gaps=True)
    shares = []
    evaluation = evaluate(values, channels, plan, shares.append)
    assert list(evaluation.trials) == [Loss("random", 10)]
    assert [accuracy.overall.longest_slots for accuracy in evaluation.accuracy] == [90, 90]
    assert shares[-1] == pytest.approx(1)


def test_a_method_that_loses_to_the_baseline_is_not_recommended():
    channels, values = ambient(("VI",) * 2)
    plan = Plan((Loss("random", 10),), (Method("plain hold"),))
    assert "--method hold" in settings(evaluate(values, channels, plan))
