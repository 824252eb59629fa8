"""What holds for every method."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Kind, wrap
from pdc_filter.recovery.offline import METHODS, context_slots, impute
from tests.support.grid_motion import errors, lose_blocks, lose_seconds, recording

pytestmark = pytest.mark.filterwarnings("error")
each_method = pytest.mark.parametrize("method", METHODS)


@each_method
def test_only_missing_samples_change_and_each_is_marked(method):
    truth, channels = recording(slots=603)
    damaged = lose_blocks(truth, channels, 0.2)
    damaged[50, 0] = np.inf
    before, missing = damaged.copy(), ~np.isfinite(damaged)
    result = impute(damaged, channels, method=method)
    np.testing.assert_array_equal(damaged, before)
    np.testing.assert_array_equal(result.values[~missing], truth[~missing])
    np.testing.assert_array_equal(result.estimated, missing)
    np.testing.assert_array_equal(result.bounds > 0, missing)
    assert errors(result.values, truth, channels).max() < 0.05
    assert abs(result.values[:, channels.is_angle]).max() <= np.pi
    assert not result.unfilled.any()


@each_method
@pytest.mark.parametrize("start", [0, 200, 569])
def test_a_gap_one_slot_past_the_limit_is_left_whole(method, start):
    truth, channels = recording(slots=600)
    damaged = truth.copy()
    damaged[start : start + 31, 0] = damaged[start + (start > 0) :, 1][:30] = damaged[:, 2] = np.nan
    result = impute(damaged, channels, method=method, max_gap_s=0.5)
    assert result.unfilled.sum(0)[:4].tolist() == [31, 0, 600, 0]
    assert result.estimated.sum(0)[:4].tolist() == [0, 30, 0, 0]
    np.testing.assert_array_equal(np.isnan(result.values), result.unfilled)
    np.testing.assert_array_equal(np.isnan(result.bounds), result.unfilled)


@pytest.mark.parametrize("method", ["osvt", "linear", "hold"])
@pytest.mark.parametrize(("rate", "offset_hz"), [(10, 0.9), (60, -1.7), (240, 4.0)])
def test_angles_keep_turning_through_whole_turns_and_at_both_ends(method, rate, offset_hz):
    channels = Channels.of_pmus(["V"], rate)
    truth = np.ones((20 * rate, 4))
    truth[:, 1] = wrap(2 * np.pi * offset_hz * np.arange(len(truth)) / rate)
    damaged = lose_seconds(truth, channels, starts=(0, 7 * rate, 18 * rate), length=2 * rate)
    assert errors(impute(damaged, channels, method=method).values, truth, channels).max() < 1e-6


def test_hold_repeats_the_last_value_and_turns_at_the_rate_of_four_steps():
    values = np.ones((8, 4))
    values[:, 0] = [1, 2, 3, 4, 5, np.nan, np.nan, 9]
    values[:, 1] = [0, 0.1, 0.1, 0.2, 0.4, np.nan, np.nan, 0]
    filled = impute(values, Channels.of_pmus(["V"], 60), method="hold").values
    np.testing.assert_allclose(filled[5:7, :2], [[5, 0.5], [5, 0.6]])


@each_method
def test_the_order_of_the_columns_does_not_matter(method):
    truth, channels = recording(slots=900, noise=0.1)
    damaged = lose_seconds(lose_blocks(truth, channels, 0.1), channels, starts=(400,))
    order = np.random.default_rng(0).permutation(len(channels))
    partner = np.where(channels.partner[order] < 0, -1, np.argsort(order)[channels.partner[order]])
    shuffled = Channels(channels.kind[order], channels.pmu[order], partner, channels.rate)
    expected = impute(damaged, channels, method=method).values[:, order]
    assert errors(impute(damaged[:, order], shuffled, method=method).values, expected, shuffled).max() < 1e-7


@pytest.mark.parametrize("method", ["osvt", "linear", "hold"])
def test_bounds_cover_about_95_percent(method):
    truth, channels = recording(slots=3000, noise=0.1)
    result = impute(lose_blocks(truth, channels, 0.2), channels, method=method)
    error = errors(result.values, truth, channels)
    paired = channels.partner >= 0
    error[:, paired] = 100 * np.hypot(error[:, paired], error[:, channels.partner[paired]])
    assert 0.9 < (error <= result.bounds)[result.estimated].mean() < 0.998


@pytest.mark.parametrize("method", ["osvt", "linear"])
def test_chunks_with_their_context_agree_with_one_call(method):
    truth, channels = recording(slots=2400, noise=0.05)
    damaged = lose_seconds(lose_blocks(truth, channels, 0.05), channels, starts=(1190,), length=100)
    damaged[1199:1330, -1] = np.nan
    context = context_slots(channels.rate, 2.0, method)
    whole = impute(damaged, channels, method=method)
    first = impute(damaged[: 1200 + context], channels, method=method).values[:1200]
    second = impute(damaged[1200 - context :], channels, method=method).values[context:]
    joined = np.vstack([first, second])
    np.testing.assert_array_equal(np.isnan(joined), whole.unfilled)
    line = impute(damaged, channels, method="linear").values
    apart = np.nanmean(errors(joined, whole.values, channels)[1150:1350])
    line_error = np.nanmean(errors(line, truth, channels)[1150:1350])
    assert apart < (0.2 if method == "osvt" else 1e-9) * line_error


@pytest.mark.parametrize("method", ["osvt", "paper", "hankel"])
def test_denoising_replaces_and_marks_every_sample(method):
    truth, channels = recording(slots=600, noise=0.1)
    truth[100:400, 0] = np.nan
    result = impute(truth, channels, method=method, denoise=True)
    np.testing.assert_array_equal(result.estimated, ~np.isnan(truth))
    assert (result.values[:, 1] != truth[:, 1]).mean() > 0.99


@given(
    method=st.sampled_from(METHODS),
    kinds=st.lists(st.sampled_from(Kind), max_size=4),
    slots=st.sampled_from([0, 1, 2, 3, 11, 12, 13, 60, 250]),
    share=st.sampled_from([0, 0.05, 0.5, 0.9, 1]),
    shape=st.sampled_from(["noise", "constant", "zero", "stairs", "spike"]),
    denoise=st.booleans(),
)
def test_any_recording_gives_finite_estimates(method, kinds, slots, share, shape, denoise):
    channels = Channels(np.array(kinds, int), np.arange(len(kinds)) // 2, np.full(len(kinds), -1), 30)
    rng = np.random.default_rng(slots)
    noise = rng.standard_normal((slots, len(kinds)))
    values = {
        "noise": noise,
        "constant": noise * 0 + 2,
        "zero": noise * 0,
        "stairs": np.rint(noise.cumsum(0) / 20),
        "spike": np.where(noise > 2.5, 3e38, noise),
    }[shape]
    values[rng.random(values.shape) < share] = np.nan
    result = impute(values, channels, method=method, denoise=denoise and method not in ("hold", "linear"))
    np.testing.assert_array_equal(np.isfinite(result.values), ~result.unfilled)
    assert (result.bounds[~result.unfilled] >= 0).all()


@pytest.mark.parametrize(
    ("settings", "remedy"),
    [
        ({"method": "cubic"}, "choose from osvt"),
        ({"max_gap_s": -1}, "0 or more"),
        ({"max_gap_s": np.nan}, "0 or more"),
        ({"method": "linear", "denoise": True}, "use osvt"),
        ({"method": "paper", "window": 95}, "use 100"),
        ({"unsynced": np.zeros(4, bool)}, "shape of the values"),
        ({"values": np.zeros((4, 9))}, "4 columns"),
    ],
)
def test_a_mistake_is_refused_with_its_remedy(settings, remedy):
    with pytest.raises(PdcFilterError, match=remedy):
        impute(**{"values": np.zeros((9, 4)), "channels": Channels.of_pmus(["V"], 60), **settings})
