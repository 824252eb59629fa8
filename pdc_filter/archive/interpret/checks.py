"""Readings that the data makes implausible. Each stops with the column, and the option that settles it."""

from itertools import pairwise

import numpy as np

from pdc_filter.archive.interpret.fields import Field
from pdc_filter.archive.interpret.scales import Units, frequencies_beside, shown_angle_unit
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError


def _is_lone_guess(field: Field, role: str) -> bool:
    return field.role == role and field.partner is None and not field.given


def _check_beside_magnitude(magnitude: Field, beside: Field, frequency: Field | None, units: Units) -> None:
    if not _is_lone_guess(magnitude, "magnitude") or beside.given or magnitude.scope != beside.scope:
        return
    if _is_lone_guess(beside, "angle"):
        is_like = len({magnitude.meaning.quantity, beside.meaning.quantity} - {""}) < 2
    else:
        is_like = beside.role in ("", "phasor", "magnitude") and beside.partner is None
        is_like = is_like and not beside.meaning.unit.kind and shown_angle_unit(beside, frequency, units) is not None
    if is_like:
        first, second = f"#{magnitude.column + 1}", f"#{beside.column + 1}"
        if magnitude.column == beside.column:  # each row is a signal
            first, second = magnitude.name, beside.name
        raise PdcFilterError(
            f"{quoted(magnitude.name)} has no angle, and {quoted(beside.name)} beside it looks like one; give "
            f"--column '{first}=magnitude' --column '{second}=angle' if they are one phasor, or the first alone if not"
        )


def check_phasors(fields: list[Field], measured: list[Field], pmus: list[int], units: Units) -> None:
    """Raises: PdcFilterError: a magnitude seems to have lost its angle, turns as an angle does, or is negative."""
    frequencies = frequencies_beside(measured, pmus)
    for one, other in (*pairwise(fields), *pairwise(reversed(fields))):
        _check_beside_magnitude(one, other, frequencies.get(one), units)
    for field in measured:
        is_guess = field.role == "magnitude" and field.origin != "user"
        if is_guess and field.spread.low < 0 and (field.wraps(360) or field.wraps(2 * np.pi)):
            raise PdcFilterError(
                f"{quoted(field.name)} is named as a magnitude but wraps as an angle does; "
                f"give {field.option('angle')}, or =magnitude"
            )
        if is_guess and field.partner and field.spread.high < 0:
            raise PdcFilterError(
                f"{quoted(field.name)} is the magnitude of a phasor but is about {field.typical:.4g}; "
                f"correct its sign, or give {field.option('magnitude')} to take it as it is"
            )
