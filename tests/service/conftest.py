import pytest
from structlog.testing import capture_logs

from tests.support.live import Bench


@pytest.fixture(autouse=True)
def patient_stops(monkeypatch):
    """So that a busy machine is not taken for a stalled disk."""
    monkeypatch.setattr("pdc_filter.service.archiving._STOP_WAIT_S", 40.0)


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


@pytest.fixture
async def bench(logs):
    async with Bench() as bench:
        yield bench
