import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.losses import Loss, add_noise
from pdc_filter.evaluation.scores import gap_lengths
from pdc_filter.recovery.channels import Kind, wrap
from tests.support.ambient import ambient


def withheld(text):
    return Loss.parse(text).withhold(5000, 4, 60, np.random.default_rng(0))


def test_random_loss_takes_its_share_of_each_pmu_apart():
    lost = withheld("random:20%")
    assert lost.mean(axis=0) == pytest.approx([0.2] * 4, abs=0.02)
    assert lost.all(axis=1).mean() < 0.01


def test_simultaneous_loss_takes_whole_frames():
    lost = withheld("simultaneous:50")
    assert lost.mean() == pytest.approx(0.5, abs=0.02)
    assert (lost.any(axis=1) == lost.all(axis=1)).all()


@pytest.mark.parametrize(("text", "pmus"), [("bursts:1s", 1), ("outages:1", 4)])
def test_bursts_come_in_five_lengths_up_to_the_one_asked_for(text, pmus):
    lost = withheld(text)
    assert set(lost.sum(axis=1)) == {0, pmus}
    assert set(gap_lengths(lost)[lost]) - {np.inf} == {2, 5, 11, 26, 60}


@pytest.mark.parametrize("text", ["", "random", "random:x", "random:0", "random:95", "random:nan", "bursts:inf", "a:1"])
def test_a_wrong_loss_is_refused(text):
    with pytest.raises(PdcFilterError):
        Loss.parse(text)


def test_a_burst_longer_than_the_recording_takes_all_of_it():
    assert withheld("outages:1e300").all()


def test_noise_has_the_size_asked_for_and_fills_no_gap():
    channels, values = ambient(slots=2000)
    values[5] = np.nan
    noisy = add_noise(values, channels, 2.0, np.random.default_rng(0))
    assert np.isnan(noisy[5]).all()
    assert np.nanstd((noisy / values)[:, channels.is_magnitude]) == pytest.approx(0.02, rel=0.03)
    assert np.nanstd(wrap(noisy - values)[:, channels.is_angle]) == pytest.approx(0.02, rel=0.03)
    assert np.nanstd((noisy - values)[:, channels.kind == Kind.FREQ]) == pytest.approx(0.01, rel=0.03)


def test_a_blackout_is_the_same_under_its_older_name():
    new, old = (Loss.parse(f"{name}:0.2s") for name in ("blackouts", "outages"))
    lost = [loss.withhold(500, 3, 60, np.random.default_rng(0)) for loss in (new, old)]
    assert lost[0].any()
    assert np.array_equal(*lost)
    assert (old.spelt, str(old)) == ("blackouts:0.2s", "outages:0.2")
