"""What `Model` asks of a method."""

from typing import NamedTuple, Protocol

from pdc_filter.recovery.channels import Floats, Ints


class Guess(NamedTuple):
    """A method's answer for some columns. Angles need not be wrapped.

    Attributes:
        values: the estimates. They mean nothing where `age` is past the model's reach.
        spread: the expected absolute error, in each channel's own unit.
        age: slots since each column's last measurement.
    """

    values: Floats
    spread: Floats
    age: Ints


class Method(Protocol):
    """A way of estimating from a `History`, which it shares with the model."""

    @property
    def rank(self) -> int:
        """The number of singular values kept."""

    def notice(self, slot: int) -> None:
        """Something has been put at this slot."""

    def guess(self, slot: int, columns: Ints) -> Guess:
        """Estimate columns that were not measured at this slot."""

    def housekeep(self, slot: int, elapsed: int) -> None:
        """Do the share of background work that falls to `elapsed` slots, the last of which is `slot`."""

    def latest(self) -> Guess:
        """For every channel: its latest value, its recent one-step error, and the slots since it was measured."""
