import numpy as np
import pytest

from benchmarks import plain_svd
from pdc_filter.recovery.channels import Kind
from pdc_filter.recovery.offline import impute
from tests.support.grid_motion import errors, lose_blocks, recording


def lively(slots):
    """A recording whose DFREQ moves enough for several singular values to pass the threshold."""
    truth, channels = recording(slots=slots, noise=0.05)
    truth[:, channels.kind == Kind.DFREQ] *= 3000
    damaged = lose_blocks(truth, channels, 0.2)
    damaged[[0, -1]] = truth[[0, -1]]
    damaged[:, channels.pmu == 0] = truth[:, channels.pmu == 0]
    return damaged, channels


@pytest.mark.parametrize(("method", "rows"), [("paper", 10), ("paper", 6), ("hankel", 10)])
def test_it_matches_the_formulas_by_plain_svd(method, rows):
    damaged, channels = lively(600)
    mine = impute(damaged, channels, method=method, rows=rows, denoise=True).values
    difference = errors(mine, plain_svd.impute(damaged, channels, rows, method == "hankel"), channels)
    assert np.delete(difference, np.argmax(channels.kind == Kind.V_ANGLE), axis=1).max() < 1e-9


def test_each_window_is_thresholded_alone_and_the_last_reaches_back():
    damaged, channels = lively(500)
    whole, first, last = (
        impute(part, channels, method="paper", window=200, denoise=True).values
        for part in (damaged, damaged[:200], damaged[300:])
    )
    assert errors(whole[:200], first, channels).max() < 1e-9
    assert errors(whole[400:], last[100:], channels).max() < 1e-9


@pytest.mark.parametrize("single_channel", [False, True])
def test_only_a_stacked_matrix_lets_one_channel_move_another(single_channel):
    damaged, channels = lively(600)
    changed = damaged.copy()
    changed[::2, -1] += 50
    first, second = (impute(x, channels, method="paper", single_channel=single_channel) for x in (damaged, changed))
    assert np.array_equal(first.values[:, :-1], second.values[:, :-1]) == single_channel


def test_an_unsynced_angle_is_not_the_reference():
    damaged, channels = lively(600)
    unsynced = np.broadcast_to(channels.pmu == 0, damaged.shape)
    angle = np.argmax(channels.kind == Kind.V_ANGLE)
    usual, other = (impute(damaged, channels, method="paper", denoise=True, unsynced=u) for u in (None, unsynced))
    assert errors(usual.values, damaged, channels)[:, angle].max() < 1e-12
    assert errors(other.values, damaged, channels)[:, angle].max() > 1e-4
