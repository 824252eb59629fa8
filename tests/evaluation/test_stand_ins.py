import json

import numpy as np
import pytest

from pdc_filter.evaluation import summary
from pdc_filter.evaluation.losses import Loss
from pdc_filter.evaluation.methods import Method
from pdc_filter.evaluation.stand_ins import Stop, measure_stand_ins
from pdc_filter.evaluation.study import Plan, evaluate
from pdc_filter.recovery.finishing.limits import Limits
from pdc_filter.recovery.model import Model
from tests.support.network import network, tve, without
from tests.support.swings import stream


def test_the_figures_are_those_of_the_live_model():
    channels, truth = network(seconds=60)
    tried = measure_stand_ins(truth, channels, Limits(2, 20))
    model = Model(channels, outage_s=20)
    values, _ = stream(model, without(channels, truth, [2], 30)[:500])
    result = tried.pmus[2]
    assert (tried.start_s, tried.tried_s, result.held_s, result.filled_percent) == (30, 20, 20, 100)
    assert result.witnesses == model.stand_ins()[2].witnesses
    assert result.median_tve_percent == pytest.approx(np.median(tve(channels, values, truth[:500], 2)[330:]), rel=0.2)


def test_a_pmu_is_held_until_it_islands_and_a_lost_frame_is_no_break():
    channels, truth = network(seconds=60, split=[2], at_s=42)
    truth[350] = np.nan
    result = measure_stand_ins(truth, channels, Limits(2, 300)).pmus[2]
    assert [trial.start_s + trial.held_s for trial in result.trials] == pytest.approx([42] * 3, abs=0.5)
    assert (result.held_s, result.stop) == (result.trials[1].held_s, Stop.BOUND)


def test_time_in_which_the_pmu_was_really_away_does_not_count_as_held():
    channels, truth = network(seconds=60)
    result = measure_stand_ins(without(channels, truth, [2], 35), channels, Limits(2, 25)).pmus[2]
    assert [trial.start_s + trial.held_s for trial in result.trials] == pytest.approx([35] * 3, abs=0.5)
    assert result.stop == Stop.UNCHECKED


def test_the_text_and_the_data_name_pmus_and_say_when_one_has_no_witness():
    channels, truth = network(seconds=60, split=[2])
    names = [f"BUS {number}" for number in range(8)]
    plan = Plan((Loss("random", 10),), (Method("osvt"),), max_outage_s=300)
    evaluation = evaluate(truth[:120], channels, plan, longer=truth)
    data = json.loads(json.dumps(summary.as_data(evaluation, names), allow_nan=False))
    alone, meshed = (data["stand_ins"]["pmus"][pmu] for pmu in (2, 5))
    assert (alone["pmu"], alone["witnesses"]) == ("BUS 2", [])
    assert alone["held_s"] <= 2  # from its own past
    assert meshed["held_s"] == 30
    assert meshed["witnesses"][0] in ("BUS 3", "BUS 4", "BUS 6", "BUS 7")
    assert [s["value"] for s in data["suggestions"] if s["flag"] == "--max-outage"] == ["30"]
    first = summary.stand_in_table(evaluation.stand_ins, names).rows[0]
    assert (first[0], *first[-2:]) == ("BUS 2", Stop.WITNESSES, "none")
