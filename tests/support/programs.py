"""The programs that `scripts/test` could not install, where there is no apt. Any other that is missing fails a test."""

import os

import pytest

LEFT_OUT = os.environ.get("PDC_FILTER_TEST_WITHOUT", "").split()


def skip_without(program):
    if program in LEFT_OUT:
        pytest.skip(f"there is no {program}")
