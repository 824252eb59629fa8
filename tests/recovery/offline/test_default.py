"""The default method against linear interpolation."""

import numpy as np
import pytest

from pdc_filter.recovery.channels import Channels, Kind
from pdc_filter.recovery.offline import default, impute, pools
from pdc_filter.recovery.offline.smoother import Smoother, Weights
from tests.support.grid_motion import errors, lose_blocks, lose_seconds, recording

pytestmark = pytest.mark.filterwarnings("error")


def against_linear(damaged, truth, channels, where=..., **settings):
    mine, linear = (
        np.nansum(errors(impute(damaged, channels, method=method, **settings).values, truth, channels)[where])
        for method in ("osvt", "linear")
    )
    return mine / linear


@pytest.mark.parametrize("share", [0.1, 0.5])
def test_it_follows_the_curve_through_scattered_losses(share):
    truth, channels = recording(["V"])
    assert against_linear(lose_blocks(truth, channels, share), truth, channels) < 0.25


def test_it_averages_noise_that_a_line_would_copy():
    truth, channels = recording(["V"], slots=3000, noise=30)
    assert against_linear(lose_blocks(truth, channels, 0.2), truth, channels) < 0.9


def test_other_pmus_carry_a_long_gap():
    truth, channels = recording()
    assert against_linear(lose_seconds(truth, channels), truth, channels) < 0.05


def test_pmus_that_fail_together_are_both_carried_by_the_rest():
    truth, channels = recording(["V", "V", "VI"])
    truth[:, channels.pmu == 1] = truth[:, channels.pmu == 0]
    assert against_linear(lose_seconds(truth, channels, pmus=(0, 1)), truth, channels) < 0.05


def test_a_bound_widens_when_the_witnesses_are_missing_too():
    truth, channels = recording()
    damaged = lose_seconds(truth, channels)
    damaged[700:760] = np.nan
    bounds = impute(damaged, channels).bounds[:, 0]
    assert bounds[730] > 10 * bounds[330]


def test_an_unsynced_pmu_steers_no_other():
    truth, channels = recording()
    damaged, unsynced = lose_seconds(truth, channels), np.zeros(truth.shape, bool)
    unsynced[690:800, (channels.pmu == 1) & channels.is_angle] = True
    drifted = damaged + unsynced * np.linspace(0, 1, len(truth))[:, None]
    results = [
        impute(values, channels, unsynced=unsynced).values[:, channels.pmu == 0] for values in (damaged, drifted)
    ]
    np.testing.assert_allclose(*results, rtol=1e-9, atol=1e-9)


def test_a_spike_that_one_pmu_saw_is_not_copied_into_a_gap():
    truth, channels = recording(["VI"] * 4)
    damaged = lose_seconds(truth, channels)
    damaged[730, channels.pmu == 1] *= 1.2
    assert errors(impute(damaged, channels).values, truth, channels)[700:760, channels.pmu == 0].max() < 0.02


def test_an_event_that_the_others_saw_is_rebuilt_inside_a_gap():
    truth, channels = recording(["VI"] * 4)
    truth[:, channels.kind == Kind.V_MAG] = truth[:, [0]] * [1, 0.5, 2, 1.1]
    truth[725:731, channels.kind == Kind.V_MAG] *= 0.7
    filled = impute(lose_seconds(truth, channels), channels).values
    assert errors(filled, truth, channels)[700:760, 0].max() < 0.03


def test_a_step_is_not_smeared_into_the_gaps_beside_it():
    truth, channels = recording(["V"], noise=3)
    truth[700:706, 0] *= 0.5
    damaged = lose_blocks(truth, channels, 0.1)
    damaged[695:711] = truth[695:711]
    damaged[[696, 698, 702, 703, 707, 709]] = np.nan
    assert errors(impute(damaged, channels).values, truth, channels)[690:715, 0].max() < 0.02


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_tripped_line_stays_dead_while_the_grid_swings(noise):
    truth, channels = recording(slots=3000)
    truth[2200:, [1, channels.partner[1]]] = noise * np.random.default_rng(0).random((800, 2)) * [1, 300]
    damaged = lose_seconds(truth, channels, starts=(500, 2600))
    filled = impute(damaged, channels).values[2600:2660, 1]
    assert 0 <= filled.min() <= filled.max() <= 5 * noise


@pytest.mark.parametrize("resolution", [1e-3, 4e-3, 1e-2])
def test_coarsely_quantised_channels_do_no_worse_than_a_line(resolution):
    truth, channels = recording(["V"], slots=3000)
    truth[:, 2] = np.rint(truth[:, 2] / resolution) * resolution
    truth[1000, 2] += resolution
    damaged = lose_blocks(truth, channels, 0.2)
    damaged[1000, 2] = np.nan
    assert against_linear(damaged, truth, channels, np.s_[:, 2]) < 1.05


def test_one_wild_value_spoils_no_distant_gap():
    truth, channels = recording(["V"])
    damaged = lose_blocks(truth, channels, 0.1)
    damaged[700, 0] = 3e38
    assert against_linear(damaged, truth, channels, np.r_[:650, 750:1500]) < 0.3


def test_a_channel_that_is_mostly_absent_does_not_hold_back_its_companions():
    truth, channels = recording(["V"])
    damaged = lose_blocks(truth, channels, 0.1)
    damaged[20:, channels.kind == Kind.FREQ] = np.nan
    assert against_linear(damaged, truth, channels, np.s_[:, :2]) < 0.3


def test_halves_without_a_partner_are_estimated_alone():
    truth, paired = recording()
    channels = Channels(paired.kind, paired.pmu, np.full(len(paired), -1), paired.rate)
    assert against_linear(lose_seconds(lose_blocks(truth, channels, 0.1), channels), truth, channels) < 0.1


def test_a_gap_across_two_windows_is_as_good_as_any(monkeypatch):
    monkeypatch.setattr(default, "WINDOW_SLOTS", 800)
    truth, channels = recording(slots=2400)
    damaged = lose_seconds(truth, channels, starts=(770, 1600))
    assert against_linear(damaged, truth, channels) < 0.05


def test_many_pmus_are_split_into_pools(monkeypatch):
    monkeypatch.setattr(pools, "POOL_CHANNELS", 20)
    truth, channels = recording(["V"] * 12, slots=900)
    damaged = lose_seconds(lose_seconds(truth, channels, (0,), (300,)), channels, (11,), (600,))
    assert against_linear(damaged, truth, channels) < 0.05


def test_it_gives_the_same_result_every_time():
    truth, channels = recording(slots=600)
    damaged = lose_blocks(truth, channels, 0.3)
    first, second = impute(damaged, channels), impute(damaged, channels)
    np.testing.assert_array_equal([first.values, first.bounds], [second.values, second.bounds])


def test_denoising_halves_the_noise_and_keeps_a_fault():
    (clean, channels), (noisy, _) = recording(["V"], noise=0), recording(["V"], noise=0.5)
    clean[700:705, 0] -= 1e5
    noisy[700:705, 0] -= 1e5
    before, after = (
        errors(noisy, clean, channels),
        errors(impute(noisy, channels, denoise=True).values, clean, channels),
    )
    assert after.mean() < 0.6 * before.mean()
    assert after[690:715, 0].max() < 0.003


@pytest.mark.parametrize("weighted", [False, True])
def test_the_banded_solution_is_that_of_dense_least_squares(weighted, monkeypatch):
    monkeypatch.setattr("pdc_filter.recovery.offline.smoother.typical", lambda series: 0)
    rng, span, slots = np.random.default_rng(0), 4, 40
    taps, start = rng.standard_normal((span, 2, 2)), rng.standard_normal((2, slots))
    unknown = (rng.random((2, slots)) < 0.4) & (np.arange(slots) >= span)
    weights = Weights(*rng.random((2, 2, slots))) if weighted else Weights(np.ones((2, slots)), np.zeros((2, slots)))

    def residuals(change):
        series = start.copy()
        series[unknown] += change
        errors = sum(tap @ series[:, lag : slots - span + 1 + lag] for lag, tap in enumerate(taps))
        steps = np.diff(series - start) * np.sqrt(weights.step[:, 1:])
        return np.r_[(errors * np.sqrt(weights.innovation[:, span - 1 :])).ravel(), steps.ravel()]

    matrix = np.array([residuals(unit) - residuals(0) for unit in np.eye(unknown.sum())]).T
    solved = Smoother(unknown, span).solve(taps, start, weights if weighted else None)
    np.testing.assert_allclose((solved - start)[unknown], np.linalg.lstsq(matrix, -residuals(0))[0], atol=1e-6)
