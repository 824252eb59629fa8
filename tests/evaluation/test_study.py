import json

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation import summary
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.spikes import inject_spikes, measure_detection
from pdc_filter.evaluation.study import Plan, evaluate
from pdc_filter.recovery.channels import Channels
from tests.support.ambient import ambient, columns_of

RANDOM, BURSTS = Loss("random", 10), Loss("bursts", 0.5)


def data(channels, values, **plan):
    plan = Plan(**{"losses": (RANDOM,), "methods": (Method("osvt"),)} | plan)
    return json.loads(json.dumps(summary.as_data(evaluate(values, channels, plan), []), allow_nan=False))


def test_every_method_is_scored_on_the_same_samples_beside_the_baselines():
    methods = (Method("osvt", rows=4), Method("paper", rows=4), Method("hankel"), Method("osvt", offline=True))
    found = data(*ambient(("VI",) * 2), methods=methods)
    results = {result["method"]: result for result in found["trials"][0]["results"]}
    assert list(results) == [
        *("osvt", "paper", "hankel", "rotating hold", "plain hold", "quadratic", "offline osvt", "offline linear")
    ]
    assert len({result["samples"] for result in results.values()}) == 1
    assert not any(result["unfilled"] for result in results.values())
    assert results["rotating hold"]["ratio"] == results["offline linear"]["ratio"] == 1
    assert results["plain hold"]["angle_error_deg"] > 10 * results["rotating hold"]["angle_error_deg"]
    assert [(method["rows"], method["window"]) for method in found["methods"][:2]] == [(None, None), (4, 32)]


def test_a_seed_repeats_a_trial_whatever_else_is_tried():
    recording = ambient(("VI",) * 2)
    alone = data(*recording, methods=())["trials"][0]
    assert data(*recording, methods=(), losses=(BURSTS, RANDOM))["trials"][1] == alone
    assert data(*recording, methods=(), seed=1)["trials"][0] != alone


def test_added_noise_reaches_the_method_but_not_the_truth():
    result = data(*ambient(slots=1500), methods=(), noise_percent=1.0)["trials"][0]["results"][1]
    assert result["magnitude_mape_percent"] == pytest.approx(np.sqrt(2 / np.pi), rel=0.1)


def test_progress_rises_to_one():
    channels, values = ambient()
    shares = []
    evaluate(values, channels, Plan((RANDOM, BURSTS), methods=()), shares.append)
    assert shares == pytest.approx(np.arange(1, 7) / 6)


@pytest.mark.parametrize("constant", [0.0, 1.0])
def test_a_constant_recording_has_no_ratio_and_still_gives_strict_json(constant):
    channels, values = ambient(("VI",))
    assert data(channels, np.full_like(values, constant))["methods"][0]["ratio"] is None


def test_angles_alone_are_scored_by_angle_error():
    channels, values = ambient(("V",) * 3)
    angles = Channels(channels.kind[channels.is_angle], np.arange(3), np.full(3, -1), 60)
    plain = data(angles, values[:, channels.is_angle], methods=())["trials"][0]["results"][1]
    assert plain["voltage_tve_percent"] is None
    assert plain["ratio"] > 10


def test_too_short_a_recording_is_refused():
    channels, values = ambient()
    values[50:] = np.inf
    with pytest.raises(PdcFilterError, match="only 50 slots"):
        data(channels, values)


def test_a_gap_limit_under_one_slot_is_refused_with_the_remedy():
    with pytest.raises(PdcFilterError, match="raise --max-gap"):
        data(*ambient(rate=0.2))


@pytest.mark.parametrize("arguments", [{"name": "magic"}, {"name": "paper", "rows": 5, "window": 31}])
def test_an_impossible_method_is_refused_before_any_work(arguments):
    with pytest.raises(PdcFilterError):
        Method(**arguments)


def test_spikes_are_lone_and_fall_only_on_live_measured_phasors():
    channels, values = ambient(("VI",) * 2, slots=1500)
    values[500:, 1], values[:, columns_of(channels, 1)] = 0.01, np.nan
    spiked, spikes = inject_spikes(values, channels, np.random.default_rng(0))
    slots, columns = np.array(spikes).T
    assert np.flatnonzero((np.nan_to_num(spiked - values) != 0).any(axis=1)).tolist() == slots.tolist()
    assert np.diff(slots).min() >= 8
    assert set(columns[slots >= 500]) == {0, channels.partner[0]}


def test_detection_counts_spikes_blocks_and_events():
    channels, values = ambient(slots=1500)
    values[300:303, columns_of(channels, 0)] = values[299, columns_of(channels, 0)]
    values[900:, channels.is_magnitude] *= 0.9
    values[10] = np.nan
    found = measure_detection(values, channels, np.random.default_rng(0))
    assert (found.blocks, found.blocks_replaced, found.findings["frozen"]) == (4 * 1499, 3, 1)
    assert [event.time_s for event in found.events] == [15.0]
    assert found.spikes_replaced > 0.95 * found.spikes > 50
