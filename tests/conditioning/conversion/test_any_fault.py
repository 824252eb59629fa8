"""Whatever the sources do, a converted output tells the same story as its unconverted twin."""

import numpy as np
import pytest

from c37118.framing import time_of
from tests.support.converting import converted, read
from tests.support.rig import MODIFIED, output
from tests.support.simulation import faults
from tests.support.simulation.run import Run
from tests.support.simulation.scenarios import Scenario, a_pause, lossy_devices, spoil


def frames(rig, name):
    return [(time_of(raw), tick, read(config, raw)) for tick, _, raw, config in rig.timed(name)]


@pytest.mark.parametrize("seed", range(6))
def test_conversion_adds_loses_and_vouches_for_nothing(seed):
    rng = np.random.default_rng(seed)
    devices, scripts = lossy_devices(rng, "ab")
    scripts = {name: spoil(rng, script, faults.ANY, 2)[0] for name, script in scripts.items()}
    wait = {"wait_ms": [None, 50, 3000][seed % 3]}
    outputs = [
        output("mirror", **wait),
        converted("mirror as floats", format="float", coordinates="polar", bounds=True, **wait),
        output("both", "ab", rate=faults.RATE, **wait),
        converted("both filtered", "ab", rate=faults.RATE // 2, anti_alias=True, format="float", **wait),
    ]
    rig = Run(Scenario.of(devices, scripts, outputs, a_pause(rng))).finish().rig

    for (stamp, _, sent), (own_stamp, _, got) in zip(
        frames(rig, "mirror"), frames(rig, "mirror as floats"), strict=True
    ):
        assert (own_stamp, got.stat, got.digitals) == (stamp, sent.stat, sent.digitals)
        assert np.allclose(got.phasors, sent.phasors, rtol=1e-6, equal_nan=True)

    kept = [frame for frame in frames(rig, "both") if frame[1] % 2 == 0]
    filtered = frames(rig, "both filtered")
    for (stamp, _, sent), (own_stamp, _, got) in zip(kept, filtered, strict=True):
        assert (own_stamp, [stat >> 14 for stat in got.stat]) == (stamp, [stat >> 14 for stat in sent.stat])
        assert (np.isnan(got.phasors) == np.isnan(sent.phasors)).all()
        if not any(stat & MODIFIED for stat in got.stat):
            assert np.allclose(got.phasors, sent.phasors, rtol=1e-6, equal_nan=True)
    assert len(filtered) > 50
