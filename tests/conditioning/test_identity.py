"""An output's IDCODE and rate do not depend on what its sources do, or on which of them are up."""

from itertools import permutations

import pytest

from pdc_filter.conditioning.notices import Remark
from tests.support.rig import INVALID, Device, Rig, bodies, output, source


def rig_of(devices, connect=None):
    rig = Rig([source(name, idcode=device.idcode) for name, device in devices.items()], [output(sources=devices)])
    for name in connect or devices:
        rig.connect(devices[name], name)
    return rig


def identities(rig):
    return {(frame.idcode, frame.config.data_rate) for frame in rig.configs()}


@pytest.mark.parametrize(
    ("rates", "pmus", "settled"),
    [
        ((30, 30, 25), (1, 1, 1), 30),
        ((30, 30, 25), (1, 1, 3), 25),
        ((60, 30, 50), (1, 1, 1), 30),
        ((60, 10), (5, 1), 10),
    ],
)
def test_the_default_rate_serves_the_most_pmus_in_any_order(rates, pmus, settled):
    for order in permutations(range(len(rates))):
        devices = {f"s{k}": Device(["V"] * pmus[k], idcode=k + 1, rate=rates[k]) for k in order}
        rig = rig_of(devices)
        rig.together((0, 0.2), **devices)
        carried = [device for device in devices.values() if not device.rate % settled]
        assert identities(rig) == {(order[0] + 1, settled)}
        assert rig.sent()[1][14:-2] == b"".join(bodies(int(device.rate / settled), device) for device in carried)
        assert len(rig.of(Remark)) == len(devices) - len(carried)


@pytest.mark.parametrize("changed", "ab")
@pytest.mark.parametrize("rate", [-5, 1, 10, 25, 60])
def test_no_source_changes_the_rate_or_the_idcode(changed, rate):
    devices = {"a": Device(["V"]), "b": Device(["V"], idcode=8)}
    rig = rig_of(devices)
    rig.together((0, 1), **devices)
    devices[changed] = Device(["V"] * 3, idcode=99, rate=rate)
    rig.connect(devices[changed], changed).together((1, 4), **devices)
    kept = devices["a" if changed == "b" else "b"]
    assert identities(rig) == {(7, 30)}
    assert [bodies(tick, kept) in raw for tick, raw in rig.by_tick().items()] == [True] * 120
    assert (INVALID in rig.stat(119)) == (rate != 60)


def test_a_slower_source_that_comes_after_the_start_is_left_out():
    devices = {"a": Device(["V"]), "b": Device(["V"] * 3, idcode=8, rate=10)}
    rig = rig_of(devices, connect="a")
    rig.together((0, 6), a=devices["a"])
    rig.connect(devices["b"], "b").together((6, 7), **devices)
    assert (identities(rig), rig.ticks()) == ({(7, 30)}, list(range(210)))


def test_the_rate_is_settled_again_when_it_serves_no_source():
    rig = rig_of(before := {"a": Device(["V"]), "b": Device(["V"], idcode=8)})
    rig.together((0, 1), **before)
    after = {"a": Device(["V"], rate=25), "b": Device(["V"], idcode=8, rate=25)}
    rig.connect(after["a"]).connect(after["b"], "b").together((1, 2), **after)
    assert rig.sent()[-1][14:-2] == bodies(49, *after.values())


def test_the_idcode_is_that_of_the_first_source_though_it_is_down():
    devices = {"a": Device(["V"]), "b": Device(["V"], idcode=8)}
    rig = rig_of(devices, connect="b")
    rig.together((0, 6), b=devices["b"])
    assert (identities(rig), {raw[4:6] for raw in rig.sent()}) == ({(7, 30)}, {b"\0\7"})


def test_a_mirror_keeps_its_idcode_when_only_the_twin_is_up():
    twin = Device(idcode=70)
    rig = Rig([source("a", "twin", idcode=7)]).connect(twin, "twin")
    rig.play(twin, range(3), "twin")
    assert (identities(rig), {raw[4:6] for raw in rig.sent()}) == ({(7, 30)}, {b"\0\7"})
