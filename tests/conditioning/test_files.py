"""The engine without a clock."""

import numpy as np
import pytest

from pdc_filter.conditioning.files import Conditioner
from pdc_filter.conditioning.notices import Slot, Stray
from pdc_filter.conditioning.plan import RepairPlan
from tests.support.rig import Device, Rig, output

DEVICE = Device()


def run(frames, kind=bytes, batch=1, **options):
    conditioner = Conditioner(DEVICE.frame, RepairPlan(), **options)
    results = [r for k in range(0, len(frames), batch) for r in conditioner.push(frames[k : k + batch])]
    results += conditioner.finish()
    return [result for result in results if isinstance(result, kind)]


def frames_of(ticks):
    return [DEVICE.data(tick) for tick in ticks]


@pytest.mark.parametrize("hole", [61, 1000, 10**7])
def test_the_start_of_any_forward_hole_is_filled(hole):
    later = range(40 + hole, 50 + hole)
    sent = run(frames_of([*range(40), *later]))
    assert [DEVICE.tick_of(raw) for raw in sent] == [*range(100), *later]
    assert DEVICE.worst_tve(sent[45]) < 0.1


def test_no_frame_is_lost_however_sparse_or_shuffled():
    ticks = [*range(40), 42, 41, 50, 43, 44, 45, 46, 51, 400, 900, 902, 905, 1200]
    assert set(frames_of(ticks)) <= set(run(frames_of(ticks)))


@pytest.mark.parametrize("shift", [-500, -5, 2, 3, 20, 500, 10**7])
def test_a_lone_wild_timestamp_is_reported_and_moves_nothing(shift):
    frames = frames_of(range(90))
    wild = [*frames[:40], DEVICE.data(40, shift=shift), *frames[41:]]
    sent = run(wild)
    assert sent[:40] + sent[41:] == frames[:40] + frames[41:]
    assert [stray.frame for stray in run(wild, Stray)] == [wild[40]]


def test_estimates_do_not_depend_on_what_comes_later():
    past = frames_of([*np.flatnonzero(np.random.default_rng(0).random(400) > 0.2).tolist(), 400])
    calm, stepped = frames_of(range(410, 450)), [DEVICE.data(t, values=DEVICE.truth(t) * 0.9) for t in range(410, 450)]
    assert run(past + calm)[:410] == run(past + stepped)[:410]


def test_with_a_wait_a_capture_reproduces_the_live_run():
    arrivals = [(DEVICE.data(t), 215 / 30 if 200 <= t < 215 else t / 30) for t in range(300) if t % 17]
    rig, conditioner = (
        Rig(outputs=[output(wait_ms=100)], method="osvt"),
        Conditioner(DEVICE.frame, RepairPlan(), wait_ms=100),
    )
    rig.connect(DEVICE)
    results = []
    for raw, at in arrivals:
        rig.receive(raw, at)
        results += conditioner.push([raw], at)
    assert [result for result in results if isinstance(result, bytes)] == rig.sent()
    assert conditioner.tally.late == rig.tally().late > 0


def test_the_aligner_lists_slots_without_estimates():
    slots = run(frames_of([0, 1, 2, 5, 4, 200, 201, 202]), Slot, lists_slots=True)
    assert [slot.number for slot in slots] == [*range(66), 200, 201, 202]
    assert [slot.number for slot in slots if slot.reading] == [0, 1, 2, 4, 5, 200, 201, 202]
    assert slots[3].stamp == (1_700_000_000, 100_000)


def test_frames_swapped_at_the_very_end_are_kept():
    assert run(frames_of([*range(10), 11, 10])) == frames_of(range(12))


@pytest.mark.parametrize("seed", range(3))
def test_how_a_file_is_cut_into_batches_changes_nothing(seed):
    rng = np.random.default_rng(seed)
    ticks = [tick for tick in range(400) if rng.random() > 0.1 and not 200 < tick < 290]
    ticks.insert(150, ticks.pop(147))
    frames = [DEVICE.data(tick, 0x8000 * (rng.random(2) < 0.1), shift=10**6 * (tick == 77)) for tick in ticks]
    assert run(frames) == run(frames, batch=7) == run(frames, batch=1000)
