"""`recovery.impute` refuses columns that cannot be what the channels say."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery import Channels, impute
from pdc_filter.recovery.channels import wrap

CHANNELS = Channels.of_pmus(["V", "V"], 30)


def recording(first_rad=0.3, deviation_hz=0.02, rows=200):
    rng = np.random.default_rng(0)
    angles = first_rad + 2 * np.pi * deviation_hz * np.arange(rows)[:, None] / 30 + rng.normal(0, 1e-4, (rows, 2))
    values = np.c_[
        rng.normal(230e3, 20, (rows, 2)),
        angles,
        rng.normal(60 + deviation_hz, 1e-4, (rows, 2)),
        rng.normal(0, 0.01, (rows, 2)),
    ]
    values[50:55, ::2] = np.nan
    return values


@pytest.mark.parametrize(("first_rad", "deviation_hz"), [(0.01, 0.001), (2, 0), (0.05, 0.3), (-3, -0.02)])
def test_degrees_are_refused(first_rad, deviation_hz):
    values = recording(first_rad, deviation_hz)
    values[:, 2:4] = np.degrees(wrap(values[:, 2:4]))
    with pytest.raises(PdcFilterError, match=r"column 2, a Kind.V_ANGLE, seems to be in degrees"):
        impute(values, CHANNELS, method="linear")


@pytest.mark.parametrize(
    "order", [[0, 2, 1, 3, 4, 5, 6, 7], [0, 2, 4, 6, 1, 3, 5, 7], [2, 3, 0, 1, 4, 5, 6, 7], [0, 1, 2, 3, 6, 7, 4, 5]]
)
def test_misordered_columns_are_refused(order):
    with pytest.raises(PdcFilterError, match="order of the columns"):
        impute(recording()[:, order], CHANNELS, method="linear")


@pytest.mark.parametrize(("first_rad", "deviation_hz"), [(0.3, 0.02), (3, 0.5), (40, 0.02), (9000, -0.1), (6, 0)])
def test_radians_are_taken_wrapped_or_not_and_so_is_a_dead_line(first_rad, deviation_hz):
    values = recording(first_rad, deviation_hz)
    values[:, 1::2] = 0
    for given in (values, np.where(CHANNELS.is_angle, wrap(values), values).tolist()):
        assert impute(given, CHANNELS, method="linear").estimated.sum() == 20


@pytest.mark.parametrize(
    ("values", "channels"),
    [
        (recording() - 60 * (np.arange(8) == 4), CHANNELS),
        (recording() * 1j, CHANNELS),
        ([["a"] * 8], CHANNELS),
        (recording(), ["V", "V"]),
        (recording(), replace(CHANNELS, pmu=np.zeros(3, int))),
        (recording(), replace(CHANNELS, partner=np.array([1, 0, 3, 2, -1, -1, -1, -1]))),
        (recording(), replace(CHANNELS, partner=np.array([9, 3, 0, 1, -1, -1, -1, -1]))),
        (recording(), replace(CHANNELS, rate=0)),
    ],
)
def test_any_other_mistake_is_the_documented_error(values, channels):
    with pytest.raises(PdcFilterError):
        impute(values, channels, method="linear")


def test_it_can_be_sent_to_another_process():
    assert pickle.loads(pickle.dumps(impute)) is impute
