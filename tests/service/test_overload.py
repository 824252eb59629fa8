"""A filter that is paused, starved or too slow: measurements come first."""

import numpy as np
import pytest

from pdc_filter.conditioning.plan import Plan, RepairPlan
from pdc_filter.recovery.effort import Effort
from pdc_filter.service.shedding import STEPS, Shedder
from tests.support.live import said
from tests.support.rig import Device, bodies, output, source
from tests.support.slow_host import SlowHost, Socket

RATE = 30


def socket(device, seconds, delay_s=0.0, lost=(), **options):
    ticks = (tick for tick in range(seconds * RATE) if tick not in lost)
    return Socket(device, [(tick / RATE + delay_s, device.data(tick)) for tick in ticks], **options)


def plan(names, **options):
    return Plan(tuple(map(source, names)), (output(sources=names, **options),), RepairPlan("hold"))


@pytest.mark.parametrize("seed", range(12))
def test_the_filters_own_delay_never_costs_a_measurement(monkeypatch, logs, seed):
    rng, seconds = np.random.default_rng(seed), 10
    devices = [Device(["VI"] * rng.choice([1, 4, 40]), idcode=7 + k) for k in range(rng.integers(2, 5))]
    losses = [set(rng.integers(40, seconds * RATE - 5, 8).tolist()) for _ in devices]
    sockets = {
        str(k): socket(device, seconds, rng.uniform(0, 0.05), lost, size_bytes=rng.choice([32, 64]) << 10)
        for k, (device, lost) in enumerate(zip(devices, losses, strict=True))
    }
    pauses, at = [], rng.uniform(2, 3)
    while at < 7:
        pauses.append((at, at := at + rng.choice([0.07, 0.25, 0.25, 1, 4])))
        at += rng.choice([0.002, 0.008, 0.3])
    slot_s = rng.choice([0, 0.002, 0.015])
    host = SlowHost(monkeypatch, plan(list(sockets), wait_ms=[100, None][seed % 2]), sockets, pauses, lambda *_: slot_s)
    host.run(until=25)

    left = {devices[0].tick_of(frame): frame for _, frame in host.sent}
    for device, lost in zip(devices, losses, strict=True):
        assert [t for t in range(seconds * RATE) if t not in lost and bodies(t, device) not in left.get(t, b"")] == []
    assert (host.driver.faults, host.driver.behind_s) == (0, 0)


@pytest.mark.parametrize("fault", ["frozen", "late"])
def test_one_link_cannot_keep_the_others_in_the_past(monkeypatch, logs, fault):
    good, bad = Device(), Device(["VI"] * 40, idcode=8)
    arrivals = [(tick / RATE, bad.data(tick)) for tick in range(60)]
    if fault == "frozen":
        arrivals += [(2 + k / 1000, arrivals[-1][1]) for k in range(4000)]
    else:
        arrivals += [(tick / RATE + 1, bad.data(tick)) for tick in range(60, 180)]
    sockets = {"a": socket(good, 6), "b": Socket(bad, arrivals)}
    host = SlowHost(monkeypatch, plan("ab", wait_ms=100, max_delay_ms=0), sockets, [(1.9, 4)])
    host.run(until=7)
    delays_s = [at - good.tick_of(frame) / RATE for at, frame in host.sent if good.tick_of(frame) > 4.6 * RATE]
    assert len(delays_s) > RATE
    assert max(delays_s) < 1.2


@pytest.mark.parametrize("affordable", list(Effort)[:-1])
def test_a_slow_processor_sheds_work_in_order_catches_up_and_takes_it_up_again(monkeypatch, logs, affordable):
    device = Device(["V"])
    host = SlowHost(
        monkeypatch,
        plan("a"),
        {"a": socket(device, 40)},
        cost_s=lambda effort, now: 0.05 if effort > affordable and 1 < now < 8 else 0.005,
    )
    host.run(until=41)
    assert [frame for _, frame in host.sent] == [device.data(tick) for tick in range(40 * RATE)]
    assert (min(host.efforts), host.efforts[-1], host.driver.shed) == (affordable, Effort.FULL, 0)
    shed = [entry["event"].partition("sheds ")[2] for entry in said(logs, "sheds")]
    assert shed[: Effort.FULL - affordable + 1] == [step.work for step in STEPS[1:] if step.effort >= affordable]


@pytest.mark.parametrize("trouble", ["full", "reload"])
def test_neither_a_full_backlog_nor_a_reload_gives_up_a_link_that_is_half_read(monkeypatch, logs, trouble):
    devices, both = [Device(["V"]), Device(["VI"] * 40, idcode=8)], plan("ab", wait_ms=100)
    if trouble == "full":
        monkeypatch.setattr("pdc_filter.service.backlog._FULL_BYTES", 1000)
    host = SlowHost(monkeypatch, both, {"a": socket(devices[0], 10), "b": socket(devices[1], 10)}, [(2, 9)])
    if trouble == "reload":
        host.call_at(9.05, host.driver.replan, both)
    host.run(until=12)
    assert [frame[14:-2] for _, frame in host.sent][: 10 * RATE] == [bodies(t, *devices) for t in range(10 * RATE)]


def test_a_source_that_runs_slow_holds_no_one_back_on_a_starved_host(monkeypatch, logs):
    good, slow = Device(), Device(idcode=8)
    sockets = {"a": socket(good, 20), "b": Socket(slow, [(3 * tick / RATE, slow.data(tick)) for tick in range(200)])}
    pauses = [(1 + k / 10, 1.0999 + k / 10) for k in range(190)]
    host = SlowHost(monkeypatch, plan("ab", wait_ms=100), sockets, pauses)
    host.run(until=19)
    assert good.tick_of(host.sent[-1][1]) > 16 * RATE


def test_one_pause_costs_no_estimate_its_quality(monkeypatch, logs):
    host = SlowHost(monkeypatch, plan("a"), {"a": socket(Device(), 20)}, [(2, 10)], lambda *_: 0.008)
    host.run(until=21)
    assert set(host.efforts) == {Effort.FULL}
    assert said(logs, "fell behind")[0]["seconds"] == pytest.approx(8, abs=0.2)


def test_a_host_that_is_too_small_is_seldom_tried_again():
    shedder, behind_s, late = Shedder(0.0), 0.0, []
    for now in np.arange(0, 3600, 0.1):
        behind_s = max(0.0, behind_s + (0.05 if shedder.step < 3 else -0.05))
        shedder.note(behind_s, now)
        late.append(behind_s > 0)
    assert np.mean(late[-12_000:]) < 0.02


def test_a_stop_far_behind_is_prompt_and_owns_up(monkeypatch, logs):
    host = SlowHost(monkeypatch, plan("a"), {"a": socket(Device(), 30)}, [(1, 30)], lambda _, now: 0.1 * (now > 1))
    host.run(until=31)
    began_at = host.now
    host.driver.finish()
    assert host.now - began_at < 2.5
    assert len(host.sent) + host.driver.abandoned == 30 * RATE
    assert said(logs, "too far behind")[0]["frames"] == host.driver.abandoned > 0
