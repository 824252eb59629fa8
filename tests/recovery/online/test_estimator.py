"""The default method's accuracy, as a ratio to rotating hold's on the same withheld samples."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Kind, wrap
from pdc_filter.recovery.model import Model
from tests.support.swings import against_hold, stream, swings, tve, withhold

CHANNELS, TRUTH = swings()
OUTAGE = slice(500, 560)


def scattered(truth, share, channels=CHANNELS, whole_frames=False):
    lost = np.random.default_rng(1).random((len(truth), channels.pmu_count)) < share
    lost[:300] = False
    return np.where(lost[:, channels.pmu * (not whole_frames)], np.nan, truth)


@pytest.mark.parametrize(("share", "ratio"), [(0.1, 0.5), (0.5, 0.6)])
def test_lost_frames_beat_rotating_hold(share, ratio):
    assert against_hold(CHANNELS, scattered(TRUTH, share, whole_frames=True), TRUTH) < ratio


@pytest.mark.parametrize("rate", [10, 240])
def test_one_set_of_defaults_serves_every_rate(rate):
    channels, truth = swings(rate=rate)
    assert against_hold(channels, scattered(truth, 0.1), truth) < 0.6


def test_live_pmus_improve_on_a_channels_own_forecast():
    flicker = 1e-3 * np.random.default_rng(0).standard_normal((len(TRUTH), 1))
    truth = TRUTH * (1 + CHANNELS.is_magnitude * flicker)
    given = scattered(truth, 0.1)
    assert against_hold(CHANNELS, given, truth) < 0.5 * against_hold(CHANNELS, given, truth, groups=[[0], [1], [2]])


def test_a_long_gap_follows_the_live_pmus():
    assert against_hold(CHANNELS, withhold(CHANNELS, TRUTH, OUTAGE, [1]), TRUTH) < 0.1


@pytest.mark.parametrize("burst", [1, 2])
def test_frames_lost_within_a_long_gap_forget_nothing_that_the_live_pmus_showed(burst):
    seen, unseen, lost = withhold(CHANNELS, TRUTH, OUTAGE, [1]), TRUTH.copy(), slice(550, 550 + burst)
    seen[lost] = unseen[OUTAGE] = np.nan
    helped, blind = (tve(CHANNELS, stream(Model(CHANNELS), x)[0], TRUTH)[lost, 2:4].max() for x in (seen, unseen))
    assert helped < blind / 2


def test_a_gap_longer_than_the_kept_states_still_follows_them(monkeypatch):
    monkeypatch.setattr("pdc_filter.recovery.online.estimator.RING_BYTES", 0)
    channels, truth = swings(slots=750)
    assert against_hold(channels, withhold(channels, truth, slice(400, None), [1]), truth, reach_s=10) < 0.35


def test_given_groups_keep_pmus_apart():
    given, other = withhold(CHANNELS, TRUTH, OUTAGE, [1]), swings(seed=5)[1]
    other[: OUTAGE.start] = TRUTH[: OUTAGE.start]
    changed = np.where(CHANNELS.pmu >= 2, other, given)
    first, second = (stream(Model(CHANNELS, groups=[[0, 1]]), x)[0] for x in (given, changed))
    assert tve(CHANNELS, first, second)[OUTAGE, 2:4].max() < 0.01


def test_a_lost_phasor_follows_the_rest_of_its_pmu():
    channels, truth = swings(["VVV"])
    given = truth.copy()
    given[OUTAGE, [0, 3]] = np.nan
    assert against_hold(channels, given, truth) < 0.1


def test_islands_turn_separately():
    channels, truth = swings(["VI"] * 6, islands=[0, 1] * 3)
    assert against_hold(channels, withhold(channels, truth, OUTAGE, [2, 3]), truth) < 0.3


def test_a_pmu_that_drifts_alone_keeps_drifting():
    channels, truth = swings(islands=[0, 0, 0, 1])
    assert against_hold(channels, withhold(channels, truth, OUTAGE, [3]), truth) < 1.2


@pytest.mark.parametrize("gap", [slice(502, 503), OUTAGE])
def test_an_unsynchronised_clock_steers_nobody(gap):
    given, adrift = withhold(CHANNELS, TRUTH, gap, [1]), CHANNELS.pmu == 0
    results = []
    for slip_rad in (1e-4, -1e-4):
        model = Model(CHANNELS)
        stream(model, given[:502])
        for slot in range(502, gap.stop):
            slip = slip_rad * (slot - 501) * (adrift & CHANNELS.is_angle)
            model.put(slot, given[slot] + slip, unsynced=adrift)
        results.append(model.estimate(gap.stop - 1, np.flatnonzero(CHANNELS.pmu == 1)).values)
    assert results[0] == pytest.approx(results[1], rel=1e-9)


def test_a_wild_neighbour_steers_little():
    given = withhold(CHANNELS, TRUTH, [500], [1])
    given[500, 0] *= 2
    values, _ = stream(Model(CHANNELS), given[:501])
    assert tve(CHANNELS, values, TRUTH[:501])[500, 2:4].max() < 0.05


def test_a_step_is_neither_smoothed_nor_extrapolated():
    truth = TRUTH.copy()
    truth[500:, CHANNELS.is_magnitude] *= 0.7
    values, _ = stream(Model(CHANNELS), withhold(CHANNELS, truth, slice(501, 506)))
    assert tve(CHANNELS, values, truth).max() < 1.5  # of a step of 30%


def test_an_event_during_a_gap_reaches_the_missing_pmu():
    truth = TRUTH.copy()
    fall_hz = 0.003 * np.maximum(np.arange(len(truth)) - 510, 0)[:, None]
    truth -= (CHANNELS.kind == Kind.FREQ) * fall_hz + CHANNELS.is_angle * 2 * np.pi * fall_hz.cumsum(0) / 60
    assert against_hold(CHANNELS, withhold(CHANNELS, truth, OUTAGE, [1]), truth) < 0.2


def test_constant_and_zero_channels_stay_exactly_so():
    truth = TRUTH.copy()
    truth[:, [0, 1, 9]] = 230e3, 0, 0
    values, bounds = stream(Model(CHANNELS), scattered(truth, 0.3))
    assert (values[:, [0, 1, 9]] == truth[:, [0, 1, 9]]).all()
    assert np.isfinite(bounds).all()


def test_a_line_that_dies_stays_dead_and_one_that_returns_is_followed():
    channels, truth = swings(slots=900)
    rng = np.random.default_rng(0)
    truth[350:600, 1], truth[350:600, 9] = rng.uniform(0.1, 0.2, 250), rng.uniform(-3, 3, 250)
    values, _ = stream(Model(channels), scattered(truth, 0.1))
    assert values[360:600, 1].max() < 0.5
    assert tve(channels, values, truth)[660:, 1].max() < 0.3


def test_coarsely_quantised_channels_do_not_lose_to_hold():
    quantum = np.array([500, 1, 2e-3, 2e-3, 0.02, 0.01])[CHANNELS.kind]
    truth = np.round(TRUTH / quantum) * quantum
    assert against_hold(CHANNELS, scattered(truth, 0.2), truth) < 1


def test_absurd_values_do_no_lasting_harm():
    channels, truth = swings(slots=1500)
    given = withhold(channels, truth, slice(1400, None, 7), [0])
    given[200:205] = np.array([9e14, -9e14, 1e38, 0, 1e-40])[:, None]
    values, _ = stream(Model(channels), given)
    assert tve(channels, values[1400:], truth[1400:]).max() < 0.1


@pytest.mark.parametrize("pmus", [[1], None])
def test_the_far_side_of_a_gap_is_used_when_it_is_known(pmus):
    gap = slice(500, 520)
    given, model = withhold(CHANNELS, TRUTH, gap, pmus), Model(CHANNELS, lag_s=1)
    causal, causal_bounds = stream(model, given[:530])
    values, bounds, age = map(np.array, zip(*(model.estimate(t, np.arange(24)) for t in range(500, 520)), strict=True))
    assert age.max(1).tolist() == list(range(1, 21))
    assert tve(CHANNELS, values, TRUTH[gap]).mean() < 0.95 * tve(CHANNELS, causal[gap], TRUTH[gap]).mean()
    assert bounds[-1, 2] < causal_bounds[519, 2]


@pytest.mark.parametrize("whole_frames", [False, True])
def test_bounds_cover_most_errors_without_being_loose(whole_frames):
    given = scattered(TRUTH, 0.3, whole_frames=whole_frames)
    values, bounds = stream(Model(CHANNELS), given)
    lost = np.isnan(given[:, CHANNELS.is_magnitude])
    errors, bounds = tve(CHANNELS, values, TRUTH)[lost], bounds[:, CHANNELS.is_magnitude][lost]
    assert (errors <= bounds).mean() > 0.9
    assert (errors <= bounds / 3).mean() < 0.75


def test_a_supported_gap_has_a_tighter_bound_than_a_total_outage():
    alone, total = (stream(Model(CHANNELS), withhold(CHANNELS, TRUTH, OUTAGE, pmus))[1] for pmus in ([0], None))
    assert total[500, 0] < total[530, 0] < total[559, 0]
    assert alone[559, 0] < total[559, 0] / 3


def test_angles_cross_the_seam_without_error():
    channels, truth = swings(["V"], slots=400)
    truth[:, 1] = wrap(0.9 * np.arange(400))
    values, _ = stream(Model(channels), scattered(truth, 0.5, channels))
    assert abs(wrap(values[:, 1] - truth[:, 1])).max() < 1e-5


def faulted(start=500, length=6):
    """Every voltage sags to 70% and jumps in angle, and recovers. Each change takes two slots, as in a PMU's filter."""
    truth, depth = TRUTH.copy(), np.zeros((len(TRUTH), 1))
    depth[start : start + length], depth[[start, start + length]] = 1, 0.6
    truth *= 1 - 0.3 * depth * (CHANNELS.kind == Kind.V_MAG)
    return np.where(CHANNELS.is_angle, wrap(truth + 0.2 * depth), truth)


def test_a_recovery_from_a_fault_is_not_extrapolated():
    truth = faulted()
    values, _ = stream(Model(CHANNELS), withhold(CHANNELS, truth, slice(508, 518)))
    voltages = CHANNELS.kind == Kind.V_MAG
    assert abs(values / truth - 1)[508:518, voltages].max() < 0.03


def test_a_phase_jump_is_not_taken_for_rotation():
    truth = TRUTH.copy()
    truth[500:] = np.where(CHANNELS.is_angle, wrap(truth[500:] + 0.3), truth[500:])
    assert against_hold(CHANNELS, withhold(CHANNELS, truth, slice(502, 512)), truth) < 0.2


def test_spikes_in_the_neighbours_at_the_start_of_a_gap_do_not_last_through_it():
    channels, truth = swings(["VI"] * 6)
    frequencies = np.flatnonzero(channels.kind == Kind.FREQ)
    truth[499, frequencies] += 0.4, 0, 0.3, 0.5, 0.45, 0.35
    values, _ = stream(Model(channels), withhold(channels, truth, OUTAGE, [1]))
    assert abs(values - truth)[510:560, frequencies[1]].max() < 0.03


@pytest.mark.parametrize("pmus", [[0], None])
def test_a_line_that_has_just_come_back_does_not_spin_in_a_gap(pmus):
    channels, truth = swings(slots=700)
    rng = np.random.default_rng(0)
    truth[100:600, 1], truth[100:600, 9] = rng.uniform(0.1, 0.2, 500), rng.uniform(-3, 3, 500)
    values, _ = stream(Model(channels), withhold(channels, truth, slice(609, 669), pmus))
    assert abs(wrap(values - truth))[609:669, 9].max() < 0.2


def test_an_event_on_one_island_does_not_move_a_lone_pmu_on_another():
    channels, truth = swings(["VI"] * 6, islands=[0] * 5 + [1])
    swing = np.outer(np.sin(np.maximum(np.arange(len(truth)) - 505, 0) / 8), [0.3, -0.2, 0.1, -0.3, 0.2, 0])
    truth = np.where(channels.is_angle, wrap(truth + swing[:, channels.pmu]), truth)
    assert against_hold(channels, withhold(channels, truth, OUTAGE, [5]), truth) < 1.5


@pytest.mark.parametrize("slots_before", [1, 8, 30])
def test_a_pmu_that_islands_just_before_its_gap_is_not_pulled_back(slots_before):
    fall_hz = np.outer(np.arange(len(TRUTH)) >= 500 - slots_before, 0.5 * (CHANNELS.pmu == 1))
    truth = TRUTH - (CHANNELS.kind == Kind.FREQ) * fall_hz - CHANNELS.is_angle * 2 * np.pi * fall_hz.cumsum(0) / 60
    truth = np.where(CHANNELS.is_angle, wrap(truth), truth)
    values, _ = stream(Model(CHANNELS), withhold(CHANNELS, truth, slice(500, 530), [1]))
    assert abs(values - truth)[500:530, CHANNELS.kind == Kind.FREQ].mean(0).max() < 0.05
    if slots_before > 5:  # until then, its new rotation looks like a phase jump
        assert tve(CHANNELS, values, truth).max() < 10  # the others turn 150% away from it


def test_an_angle_of_half_a_turn_is_estimated_as_minus_pi():
    channels = swings(["V"])[0]
    values, _ = stream(Model(channels), withhold(channels, np.tile([1.0, np.pi, 60, 0], (20, 1)), [19]))
    assert values[19, 1] == -np.pi


def test_an_angle_in_mid_swing_does_not_jump_back_as_its_gap_grows():
    swing = 0.1 * np.sin(np.maximum(np.arange(len(TRUTH)) - 450, 0) * 2 * np.pi / 100)
    shares = np.array([0.1, 1, -0.1, 0.05])[CHANNELS.pmu]
    truth = np.where(CHANNELS.is_angle, wrap(TRUTH + np.outer(swing, shares)), TRUTH)
    values, _ = stream(Model(CHANNELS), withhold(CHANNELS, truth, slice(496, 506), [1]))
    assert abs(wrap(values - truth))[:, CHANNELS.is_angle].max() < 0.025  # it moves by 0.06 rad in the gap


def with_noisy_freq():
    """Its noise is worth averaging, so the learnt forecast leans on several samples."""
    is_freq, truth, rng = CHANNELS.kind == Kind.FREQ, TRUTH.copy(), np.random.default_rng(0)
    truth[:, is_freq] = 60 + 1e-3 * rng.standard_normal((len(truth), 4))
    return truth, is_freq


def test_a_spike_in_freq_is_not_echoed():
    truth, is_freq = with_noisy_freq()
    truth[500, is_freq] += 2
    values, _ = stream(Model(CHANNELS), withhold(CHANNELS, truth, [503]))
    assert abs(values - truth)[503, is_freq].max() < 0.01


def test_a_forecast_that_goes_wrong_is_dropped_even_if_every_other_frame_is_lost():
    truth, is_freq = with_noisy_freq()
    truth[500:, is_freq] += 0.005 * np.arange(100)[:, None]
    given = withhold(CHANNELS, truth, slice(491, None, 2))
    mine, held = (abs(stream(Model(CHANNELS, method), given)[0] - truth)[530:, is_freq] for method in ("osvt", "hold"))
    assert mine.mean() < held.mean()


def test_bounds_still_cover_a_noisy_pmu_when_half_of_its_frames_are_lost():
    channels, truth = swings(["VV"], slots=2000)
    truth += channels.is_angle * 5e-3 * np.random.default_rng(0).standard_normal(truth.shape)
    given = scattered(truth, 0.5, channels)
    values, bounds = stream(Model(channels), given)
    covered = tve(channels, values, truth) <= bounds[:, channels.is_magnitude]
    assert 0.93 < covered[np.isnan(given[:, 0])].mean() < 0.99
