"""The history of each PMU, sampled by hand."""

from dataclasses import replace

import pytest

from pdc_filter.conditioning.notices import Detection
from pdc_filter.conditioning.status import OutputStatus
from pdc_filter.recovery.detection import Cause
from pdc_filter.service.web import recorder
from pdc_filter.service.web.health import RECENT_S, WINDOW_S, Health, State
from tests.support.observed import RATE, ScriptedService, ScriptedSource


class Bench:
    def __init__(self):
        self.source = ScriptedSource("north", ["A", "B", "C", "D", "E"])
        self.service, self.health, self.observer = ScriptedService(self.source), Health(), recorder.Recorder()

    def second(self, detections=(), slots=RATE, **damage):
        self.source.deliver(self.observer, min(slots, 5), **damage)
        self.source.tally.pmu_slots += max(0, slots - 5)
        list(self.health.sample(self.service.status().engine, detections, self.observer.newest_frames(), 0.0))
        return self.health.states().tolist()


@pytest.fixture
def bench():
    return Bench()


def test_each_kind_of_trouble_shows_and_then_fades(bench):
    seen = [Detection(Cause.FROZEN, 0, (("north", 3), ("gone", 0)), 0), Detection(Cause.EVENT, 0, (("north", 4),), 2)]
    troubled = [State.HEALTHY, State.REPAIRED, State.GAPS, State.SUSPECT, State.HEALTHY]
    assert bench.second(seen, estimated=[1], given_up=[2]) == troubled
    assert bench.health.timeline[-1][1:] == pytest.approx((0.02, 0.02, 1, 1))
    assert [bench.second() for _ in range(RECENT_S)][-2:] == [troubled, [State.HEALTHY] * 5]
    assert [strip.lstrip(".") for strip in bench.health.strips()] == ["11", "21", "61", "51", "11"]


def test_lasting_suspicion_and_lost_sync_stay_in_view(bench):
    bench.source.suspect[0], bench.source.stat[1] = True, 0x2000
    states = [bench.second() for _ in range(2 * RECENT_S)]
    assert states[-1][:3] == [State.SUSPECT, State.UNSYNCED, State.HEALTHY]
    assert bench.health.availability()[1].tolist() == [100, 100]


def test_availability_covers_only_the_window(bench):
    bench.second(estimated=[0], given_up=[1])
    bench.second()
    assert bench.health.availability()[0][:, :3].T.ravel() == pytest.approx([95, 100, 95, 95, 100, 100])
    for _ in range(WINDOW_S):
        bench.second(slots=1)
    assert bench.health.availability()[1].tolist() == [100, 100]


def test_silent_source_is_down_and_missing_though_no_slot_passes(bench):
    bench.second()
    bench.source.silent_s = 4.0
    assert bench.second(slots=0) == [State.DOWN] * 5
    assert bench.health.availability()[1].tolist() == [50, 50]


def test_short_stall_is_not_loss(bench):
    bench.source.silent_s = 1.5
    assert bench.second(slots=0) == bench.second(slots=2 * RATE) == [State.HEALTHY] * 5


def test_pmu_that_sends_only_flagged_blocks_is_down(bench):
    assert bench.second(slots=5, given_up=[0])[:2] == [State.DOWN, State.HEALTHY]


def test_source_without_a_configuration_waits(bench):
    bench.source.stream = bench.source.silent_s = None
    list(bench.health.sample(bench.service.status().engine, (), {}, 0.0))
    assert bench.health.states().tolist() == [State.WAITING]


def test_start_up_is_not_counted_as_loss(bench):
    bench.source.silent_s = None
    assert bench.second(slots=0) == [State.WAITING] * 5
    bench.source.silent_s = 0.0
    bench.second()
    assert bench.health.availability()[1].tolist() == [100, 100]


def test_pmu_keeps_its_history_through_a_new_configuration(bench):
    bench.second(estimated=[0])
    bench.source = ScriptedSource("north", ["A", "New"])
    bench.service.sources = [bench.source]
    assert bench.second(slots=25) == [State.REPAIRED, State.HEALTHY]
    assert bench.health.availability()[0][0] == pytest.approx([100 * 70 / 75, 100])


def test_the_worst_output_counts(bench):
    bench.source.deliver(bench.observer, 10)
    engine = bench.service.status().engine
    hasty = replace(bench.source.tally, pmu_estimated=bench.source.tally.pmu_estimated + 1)
    engine.outputs["hasty"] = OutputStatus("hasty", 10, {"north": hasty}, None)
    list(bench.health.sample(engine, (), {}, 0.0))
    assert bench.health.availability()[1] == pytest.approx([90, 100])


def test_rings_shrink_to_their_budgets(bench, monkeypatch):
    monkeypatch.setattr(recorder, "_FRAME_BUDGET_BYTES", 4000)
    monkeypatch.setattr(recorder, "_ESTIMATE_BUDGET_BYTES", 4000)
    list(bench.observer.fit(bench.service.status()))
    bench.source.deliver(bench.observer, 200, estimated=[0])
    track = bench.observer.tracks["north"]
    assert 10 < len(track.frames.items) < 4000 / bench.source.stream.layout.size
    assert 2 < len(bench.observer.estimates["out"].items) < 8
