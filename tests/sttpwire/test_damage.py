"""No damage to a peer's bytes does worse than a refusal of one line."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sttpwire.errors import SttpError
from tests.support.sttp_parsers import examples

EXAMPLES = examples()
EDITS = st.lists(st.tuples(st.floats(0, 1), st.integers(0, 3), st.binary(max_size=3)), min_size=1, max_size=3)


def refusal(parser, data):
    try:
        parser(data)
    except SttpError as error:
        return str(error)
    return ""


@pytest.mark.parametrize("parser", EXAMPLES, ids=lambda parser: parser.__name__)
def test_the_examples_are_sound(parser):
    assert not any(refusal(parser, example) for example in EXAMPLES[parser])


@pytest.mark.parametrize("parser", EXAMPLES, ids=lambda parser: parser.__name__)
@settings(max_examples=100)
@given(edits=EDITS)
def test_damage_is_refused_or_harmless(parser, edits):
    for data in EXAMPLES[parser]:
        for share, size, new in edits:
            at = int(share * len(data))
            data = data[:at] + new + data[at + size :]
        assert refusal(parser, data).isprintable()
