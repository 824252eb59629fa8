"""Recordings of a made-up grid whose PMUs share a few slow swings, for the tests of offline repair."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pdc_filter.recovery.channels import Channels, Kind, wrap

LEVELS = {Kind.V_MAG: 2e5, Kind.I_MAG: 400.0, Kind.FREQ: 60.0}


def recording(phasors=("VI", "VI", "V"), slots=1500, rate=60, noise=0.002, offset_hz=0.05, seed=0):
    """(values, channels). Every channel is a mix of three random swings of about 0.1%, plus white noise."""
    channels, rng = Channels.of_pmus(phasors, rate), np.random.default_rng(seed)
    swings = gaussian_filter1d(rng.standard_normal((slots, 3)), 4, axis=0)
    motion = swings / swings.std() @ rng.standard_normal((3, len(channels)))
    motion = 1e-3 * (motion + noise * rng.standard_normal(motion.shape))
    level = np.array([LEVELS.get(kind, 0.0) for kind in channels.kind])
    turning = 2 * np.pi * offset_hz * np.arange(slots)[:, None] / rate + rng.uniform(-3, 3, len(channels))
    values = level + motion * np.where(channels.is_magnitude, level, 1)
    return np.where(channels.is_angle, wrap(values + turning), values), channels


def lose_blocks(values, channels, share, seed=1):
    lost = np.random.default_rng(seed).random((len(values), channels.pmu_count)) < share
    return np.where(lost[:, channels.pmu], np.nan, values)


def lose_seconds(values, channels, pmus=(0,), starts=(300, 700, 1100), length=60):
    damaged = values.copy()
    for start in starts:
        damaged[start : start + length, np.isin(channels.pmu, pmus)] = np.nan
    return damaged


def errors(estimates, truth, channels):
    """Absolute errors, relative for magnitudes."""
    difference = np.where(channels.is_angle, wrap(estimates - truth), estimates - truth)
    return abs(difference) / np.where(channels.is_magnitude, np.nanmedian(truth, axis=0), 1)
