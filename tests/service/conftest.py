import pytest
from structlog.testing import capture_logs

from tests.support.live import Bench


@pytest.fixture
def logs():
    with capture_logs() as entries:
        yield entries


@pytest.fixture
async def bench(logs):
    async with Bench() as bench:
        yield bench
