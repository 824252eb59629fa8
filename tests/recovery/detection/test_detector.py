"""The detector's promises about order, delay and input."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from pdc_filter.recovery.channels import Channels
from pdc_filter.recovery.detection import Detector, Verdict
from tests.support.ambient import ambient, columns_of
from tests.support.verdicts import detect, digest

pytestmark = pytest.mark.filterwarnings("error")


def troubled(seed):
    """Spikes, steps, repeats, zeros, garbage and gaps, often on top of one another."""
    channels, values = ambient(slots=200, seed=seed)
    rng = np.random.default_rng(seed)
    for slot in np.sort(rng.integers(1, 200, 20)):
        rows, block = slice(slot, slot + rng.integers(1, 6)), columns_of(channels, rng.choice([0, 1, 2, None]))
        columns = block if rng.random() < 0.5 else rng.choice(block, 1)
        damage = [0.9 * values[rows, columns], values[slot - 1, columns], 0.0, np.nan, np.inf, -1e300, 3e38]
        values[rows, columns] = damage[rng.integers(len(damage))]
    return channels, values


def warmed_up():
    channels, values = ambient()
    detector = Detector(channels)
    detector.scan(0, values[:200])
    return channels, values, detector


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), block=st.integers(1, 70))
def test_push_and_scan_agree_however_the_stream_is_cut(seed, block):
    channels, values = troubled(seed)
    pusher, scanner = Detector(channels), Detector(channels)
    pushed = [verdict for slot, row in enumerate(values) for verdict in pusher.push(slot, row)]
    scanned = [v for first in range(0, 200, block) for v in scanner.scan(first, values[first : first + block])]
    assert digest(pushed + pusher.flush()) == digest(scanned + scanner.flush())


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), skipped=st.sets(st.integers(0, 199)), jump=st.sampled_from([0, 70, 10**12]))
def test_every_pushed_slot_gets_one_verdict_in_order_within_three_slots(seed, skipped, jump):
    channels, values = troubled(seed)
    detector, pushed, judged = Detector(channels), {}, []
    for row in sorted(set(range(200)) - skipped):
        slot = row + jump * (row > 120)
        pushed[slot] = values[row]
        judged += detector.push(slot, values[row])
        assert all(waiting > slot - 3 for waiting in list(pushed)[len(judged) :])
    judged += detector.flush()
    assert [verdict.slot for verdict in judged] == list(pushed)
    assert not any(np.isnan(pushed[v.slot][v.suspect]).any() for v in judged if v.suspect is not None)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6))
def test_the_order_of_the_columns_does_not_matter(seed):
    channels, values = troubled(seed)
    order = np.random.default_rng(seed).permutation(len(channels))
    partner = np.where(channels.partner < 0, -1, np.argsort(order)[channels.partner])[order]
    shuffled = Channels(channels.kind[order], channels.pmu[order], partner, channels.rate)
    suspects, findings = detect(shuffled, values[:, order])
    assert ({slot: sorted(order[columns]) for slot, columns in suspects.items()}, findings) == detect(channels, values)


def test_a_clean_slot_is_judged_at_once():
    _, values, detector = warmed_up()
    assert [detector.push(slot, values[slot]) for slot in range(200, 400)] == [[Verdict(s)] for s in range(200, 400)]


def test_a_fault_that_other_pmus_see_is_not_held_back():
    channels, values, detector = warmed_up()
    values[200, channels.is_magnitude] *= 0.8
    assert detector.push(200, values[200]) == [Verdict(200)]


def test_a_spike_waits_only_until_it_comes_back():
    _, values, detector = warmed_up()
    values[200, 0] *= 1.05
    assert detector.push(200, values[200]) == []
    spike, clean = detector.push(201, values[201])
    assert spike.suspect[0]
    assert clean == Verdict(201)


def test_flush_settles_in_favour_of_the_measurement_and_the_stream_goes_on():
    _, values, detector = warmed_up()
    values[[200, 300], 0] *= 1.05
    detector.push(200, values[200])
    assert detector.flush() == [Verdict(200)]
    assert detector.flush() == []
    assert list(digest(detector.scan(201, values[201:]))[0]) == [300]


def test_a_slot_that_goes_back_starts_afresh_with_what_was_learnt():
    _, values, detector = warmed_up()
    values[10, 0] *= 1.05
    assert list(digest(detector.scan(0, values[:20]))[0]) == [10]


def test_angles_without_magnitudes_are_judged_alone():
    channels, values = ambient(("V",) * 5)
    angles = Channels(channels.kind[channels.is_angle], np.arange(5), np.full(5, -1), 60)
    values = values[:, channels.is_angle]
    values[200, 3] += 0.1
    values[300:310] = values[299]
    assert detect(angles, values)[0] == {200: [3]} | {slot: [0, 1, 2, 3, 4] for slot in range(300, 310)}


def test_the_input_is_not_changed():
    channels, values = troubled(1)
    original = values.copy()
    assert detect(channels, values)[0]
    np.testing.assert_array_equal(values, original)


def test_a_stream_without_channels_is_clean():
    assert Detector(Channels.of_pmus([], 60)).push(7, np.empty(0)) == [Verdict(7)]


def test_the_wrong_number_of_values_is_refused():
    with pytest.raises(ValueError, match="each slot needs 32 values"):
        warmed_up()[2].push(200, np.zeros(3))
