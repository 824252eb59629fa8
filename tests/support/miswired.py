"""A simulated fleet of three-phase PMUs, as arrays to miswire and then as a capture."""

from dataclasses import replace

import numpy as np

from c37118 import ConfigFrame, Configuration, FrameType, Layout, PhasorChannel, PmuConfig, fragment_config
from c37118.config_codec import fixed_form_size
from c37118.many import float_polar_frames
from tests.support.rig import START
from tests.support.three_phase_device import NAMES, A


class Fleet:
    """`phasors` is (slots, pmus, 6), `frequency_hz` and `stat` (slots, pmus)."""

    def __init__(self, pmus=5, seconds=30, rate=30, seed=0, names=NAMES):
        rng = np.random.default_rng(seed)
        slots = seconds * rate
        self.rate = rate
        wander = np.convolve(rng.standard_normal(slots + rate - 1), np.ones(rate) / rate, "valid").cumsum()
        deviation_hz = 0.05 + 0.04 / rate * wander
        angle = 2 * np.pi * (deviation_hz.cumsum() - deviation_hz / 2) / rate
        sizes = np.repeat([130e3, 400 * np.exp(-0.25j)], 3)
        steady = sizes * np.tile([1, A * A, A], 2) * np.exp(1j * rng.uniform(-0.04, 0.04, (pmus, 1)))
        steady *= 1 + np.where(abs(sizes) > 1e3, 0.004, 0.012) * rng.uniform(-1, 1, steady.shape)
        noise = 1e-4 * rng.standard_normal((slots, pmus, len(names), 2), np.float32).view(np.complex64)[..., 0]
        self.phasors = steady * np.exp(1j * angle)[:, None, None] * (1 + noise)
        self.frequency_hz = 60 + deviation_hz[:, None] + 2e-4 * rng.standard_normal((slots, pmus))
        self.stat = np.zeros((slots, pmus), np.uint16)
        self.angle_unit = np.ones(pmus)
        channels = tuple(PhasorChannel(name, abs(size) < 1e3) for name, size in zip(names, sizes, strict=True))
        self.pmus = [PmuConfig(f"BUS {k}", 101 + k, channels) for k in range(pmus)]

    def describe(self, pmu, **fields):
        self.pmus[pmu] = replace(self.pmus[pmu], **fields)

    @property
    def frame(self):
        """A CFG-2, unless that would be too large."""
        config = Configuration(tuple(self.pmus), self.rate)
        if fixed_form_size(config) > 0xFFFF:
            return ConfigFrame(idcode=7, config=config, frame_type=FrameType.CFG3, version=2)
        return ConfigFrame(idcode=7, config=config)

    def frames(self):
        return fragment_config(self.frame) + self.data()

    def data(self):
        config = self.frame.config
        slots = len(self.stat)
        times = np.array([(*config.schedule.stamp(START * self.rate + slot), 0) for slot in range(slots)])
        angles = np.angle(self.phasors) * self.angle_unit[:, None]
        parts = abs(self.phasors), angles, self.frequency_hz, np.zeros(self.stat.shape)
        values = np.concatenate([part.reshape(slots, -1) for part in parts], axis=1)
        nothing = np.zeros((slots, 0))
        return float_polar_frames(Layout(config), 7, times, self.stat, values, nothing, nothing)
