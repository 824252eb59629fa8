"""The running filter raises sure miswiring, and takes it back once it is corrected."""

import json

import numpy as np

from pdc_filter.conditioning.corrections.configuration import corrected
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.conditioning.plan import PmuCorrection
from pdc_filter.service.web import WebServer
from tests.support.live import said
from tests.support.observed import RATE, ScriptedService, ScriptedSource
from tests.support.three_phase_device import ThreePhase


def miswired_source(seconds, web):
    """Its second PMU has IB reversed."""
    device = ThreePhase(miswire=lambda sent: sent * np.where(np.arange(12) == 10, -1, 1).reshape(2, 6), rate=RATE)
    for tick in range(seconds * RATE):
        web.received("a", device.data(tick))
    return device


async def test_it_is_raised_once_and_goes_with_its_correction(logs):
    source = ScriptedSource("a", ["ONE", "TWO"])
    web = WebServer("127.0.0.1", 0, ScriptedService(source).status)
    source.use(miswired_source(0, web).frame)

    async def raised(seconds):
        await web.sample()
        miswired_source(seconds, web)
        await web.sample()
        return [(row["idcode"], row["kind"]) for row in json.loads(await web._public_status())["miswiring"]]

    assert await raised(3) == []
    assert await raised(10) == [(701, "polarity")]
    for _ in range(61):
        await web.sample()
    assert len(said(logs, "PMU 701 (IDCODE 701) is miswired: IB is reversed")) == 1

    config = source.stream.config
    source.use(
        source.stream.frame, corrected(config, resolve([PmuCorrection(701, scale=(("IB", -1),))], config.pmus)[0])
    )
    assert await raised(10) == []
