"""A batch gives what its frames would give one by one."""

from itertools import groupby

import numpy as np
import pytest

from pdc_filter.conditioning.inputs.in_step import InStep
from pdc_filter.conditioning.inputs.source import Source
from tests.support.rig import INVALID, Device, Rig, output, source

NAMES = "abcdefghijkl"


def fleet():
    devices = {name: Device(["VI"], idcode=k + 1, rate=30 * (1 + k % 2)) for k, name in enumerate(NAMES)}
    rig = Rig([source(name) for name in NAMES], [output(sources=NAMES), output("one", "a"), output("two", "bd")])
    for name, device in devices.items():
        rig.connect(device, name)
    return devices, rig


def arrivals_of(devices, rng, reads_per_s):
    """With loss, flags, repeats and a wild timestamp. All that comes between two reads has the later one's time."""
    arrivals = []
    for name, device in devices.items():
        for tick in range(8 * int(device.rate)):
            luck = rng.random() if tick > device.rate else 1
            raw = device.data(tick, INVALID if luck < 0.05 else 0, shift=1000 * tick * (0.05 < luck < 0.053))
            copies = 0 if 0.06 < luck < 0.07 else 1 + (0.07 < luck < 0.075)
            arrivals += [(np.ceil(tick / device.rate * reads_per_s) / reads_per_s, name, raw)] * copies
    return sorted(arrivals, key=lambda arrival: arrival[0])


def deliver(rig, arrivals, together):
    for at, read in groupby(arrivals, key=lambda arrival: arrival[0]):
        _, links, frames = zip(*read, strict=True)
        rig.advance(at)
        for part in [slice(None)] if together else [slice(k, k + 1) for k in range(len(links))]:
            rig.engine.place(links[part], frames[part], at)
        rig.engine.send_due(at)
        rig.engine.housekeep(at)
    rig.engine.finish(rig.now)


@pytest.mark.parametrize("reads_per_s", [60, 10])
@pytest.mark.parametrize("seed", range(2))
def test_a_batch_changes_no_frame_time_or_count(seed, reads_per_s, monkeypatch):
    place, in_arrays = InStep.place, []

    def counted(self, rows, *rest):
        in_arrays.append(len(rows))
        place(self, rows, *rest)

    monkeypatch.setattr(InStep, "place", counted)
    (devices, singly), (_, batched) = fleet(), fleet()
    arrivals = arrivals_of(devices, np.random.default_rng(seed), reads_per_s)
    deliver(singly, arrivals, together=False)
    deliver(batched, arrivals, together=True)
    assert sum(in_arrays) > len(arrivals) / 3
    assert batched.events == singly.events
    for name in NAMES:
        assert batched.counts(name) == singly.counts(name)
        assert repr(batched.tally(source=name)) == repr(singly.tally(source=name))


def test_a_frame_that_raises_costs_the_rest_of_its_batch_nothing(monkeypatch):
    device, receive = Device(), Source.receive
    rig = Rig([source("a"), source("b")], [output("one", "a"), output("two", "b")]).connect(device).connect(device, "b")
    rig.together((0, 1), a=device, b=device)
    monkeypatch.setattr(
        Source, "receive", lambda self, link, *rest: receive(self, link, *rest) if link == "b" else 1 / 0
    )
    with pytest.raises(ZeroDivisionError):
        rig.engine.place("ab", [device.data(30)] * 2, 1.0)
    rig.engine.send_due(1.0)
    assert rig.sent("two")[-1] == device.data(30)
