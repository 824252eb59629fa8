import pytest
from hypothesis import HealthCheck, settings

from pdc_filter.recovery.native import library
from tests.support.programs import LEFT_OUT, skip_without

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=60, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_sessionstart():
    """After an edit the kernels are compiled once, here, and not inside some test's time limit."""
    library.load()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call():
    try:
        return (yield)
    except FileNotFoundError as error:
        skip_without(error.filename)
        raise


def pytest_terminal_summary(terminalreporter):
    if LEFT_OUT:
        message = f"Left out: the tests that need {', '.join(LEFT_OUT)}. Put those programs on PATH to run them."
        terminalreporter.write_line(message, yellow=True)
