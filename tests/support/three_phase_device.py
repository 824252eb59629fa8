"""A device whose PMUs each measure one three-phase voltage and current, and can be miswired."""

from dataclasses import replace

import numpy as np

from tests.support.rig import Device

A = np.exp(2j * np.pi / 3)
NAMES = ("VA", "VB", "VC", "IA", "IB", "IC")
_UNEVEN = np.array([1, 0.99 * A * A, 1.005 * A, 0.97, 1.02 * A * A, A]) * np.repeat([130e3, 400 * np.exp(-0.3j)], 3)


class ThreePhase(Device):
    """`miswire` takes and returns (pmus, 6) phasors."""

    def __init__(self, pmus=2, names=NAMES, miswire=lambda phasors: phasors, **fields):
        super().__init__(["VVVIII"] * pmus, **fields)
        named = (
            replace(pmu, phasors=tuple(replace(p, name=name) for p, name in zip(pmu.phasors, names, strict=True)))
            for pmu in self.config.pmus
        )
        self.change(pmus=tuple(named))
        self.miswire = miswire

    def phasors(self, tick):
        """(pmus, 6) as the grid has them."""
        values = super().truth(tick)
        motion = values[self.layout.magnitudes] / self._size * np.exp(1j * (values[self.layout.angles] - self._angle))
        return motion.reshape(-1, 6) * _UNEVEN * np.exp(1j * self._angle[::6, None])

    def truth(self, tick):
        values = super().truth(tick)
        sent = self.miswire(self.phasors(tick)).ravel()
        values[self.layout.magnitudes] = abs(sent)
        values[self.layout.angles] = np.angle(sent)
        return values
