"""The stream flows while the estimator is compiled, and if it cannot be."""

import threading

import pytest

from pdc_filter.conditioning.models import shared_model
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.model import Model
from pdc_filter.recovery.native import library
from tests.support.live import said, until
from tests.support.rig import MODIFIED


@pytest.fixture
def methods(monkeypatch):
    """The method of each model that is built."""
    built = []
    monkeypatch.setattr(shared_model, "Model", lambda *given, **more: built.append(given[1]) or Model(*given, **more))
    return built


async def fills_a_loss(pmu, historian, first):
    await pmu.play(range(first, first + 70), {first + 65: None})
    return (pmu.device.layout.stat((await historian.through(first + 69))[first + 65]) == MODIFIED).all()


async def test_hold_stands_in_until_the_code_is_compiled(bench, logs, methods, monkeypatch):
    loaded, compiled = library.load(), threading.Event()
    monkeypatch.setattr(library, "is_ready", lambda: False)
    monkeypatch.setattr(library, "load", lambda: compiled.wait(60) and loaded)
    bench.callback(compiled.set)
    pmu = await bench.pmu()
    historian = await bench.historian(await bench.service(pmu))
    assert await fills_a_loss(pmu, historian, 0)
    assert methods == ["hold"]
    compiled.set()
    await until(lambda: said(logs, "takes over"))
    assert await fills_a_loss(pmu, historian, 70)
    assert methods == ["hold", "osvt"]
    assert len(historian.data) == 140


@pytest.mark.parametrize("is_ready", [True, False])
async def test_hold_stays_if_the_code_cannot_be_had(bench, logs, methods, monkeypatch, is_ready):
    def fail():
        raise PdcFilterError("no compiler")

    monkeypatch.setattr(library, "is_ready", lambda: is_ready)
    monkeypatch.setattr(library, "load", fail)
    pmu = await bench.pmu()
    assert await fills_a_loss(pmu, await bench.historian(await bench.service(pmu)), 0)
    assert methods == ["hold"]
    assert [entry["cause"] for entry in said(logs, "stands in")] == ["no compiler"]


@pytest.mark.parametrize("method", ["hold", "paper"])
async def test_a_start_warns_of_a_method_that_is_for_comparison(bench, logs, method):
    await bench.service(await bench.pmu(), repair={"method": method})
    assert len(said(logs, "for comparison")) == (method == "paper")
