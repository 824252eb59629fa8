"""Which columns are the two halves of a phasor."""

import re
from collections import defaultdict, deque
from collections.abc import Iterable
from itertools import groupby, pairwise, product

from pdc_filter.archive.interpret.fields import Field
from pdc_filter.archive.labels import quoted
from pdc_filter.errors import PdcFilterError

_OTHER_HALF = {"magnitude": "angle", "real": "imaginary"}


def _join(first: Field, second: Field) -> None:
    first.partner, second.partner = second, first
    quantity = first.meaning.quantity or second.meaning.quantity
    first.become(first.role, quantity=quantity)
    second.become(second.role, quantity=quantity)


def _are_alike(first: Field, second: Field) -> bool:
    """Whether neighbours whose stems differ are still named as the halves of one phasor, or were said to be halves."""
    one, other = first.meaning, second.meaning
    numbered = [[word for word in stem if word[-1].isdigit()] for stem in (one.stem, other.stem)]
    alike = set(other.stem) <= set(one.stem) or (one.stem[-1:] == other.stem[-1:] and numbered[0] == numbered[1])
    bare = all(word.isdigit() or word == "phase" for word in other.stem)  # "V2" beside "theta2"
    alike |= bare and re.findall(r"\d+", " ".join(one.stem)) == re.findall(r"\d+", " ".join(other.stem))
    return alike or (first.given and second.given)


def _may_join(first: Field, second: Field, is_in_turn: bool) -> bool:
    """`is_in_turn` says that they have the same place in two runs of the same length."""
    if first.origin == second.origin == "dialect" or not _agree(first, second):
        return False
    if first.is_in_order or second.is_in_order:
        is_chosen = first.origin == second.origin == "user"
        return is_chosen or (is_in_turn and first.is_in_order and second.is_in_order)
    return _are_alike(first, second)


def _pair_by_place(fields: Iterable[Field]) -> None:
    """So many first halves and then as many second ones pair in order. Otherwise only the two that meet may."""
    runs = [(key, list(run)) for key, run in groupby(fields, lambda f: (f.scope, "" if f.partner else f.role))]
    for ((scope, role), firsts), (following, seconds) in pairwise(runs):
        if following != (scope, _OTHER_HALF.get(role)):
            continue
        pairs = list(zip(firsts, seconds, strict=False))
        if len(firsts) == len(seconds) and all(_may_join(*pair, is_in_turn=True) for pair in pairs):
            for first, second in pairs:
                _join(first, second)
        elif _may_join(firsts[-1], seconds[0], is_in_turn=False):
            _join(firsts[-1], seconds[0])


def _agree(first: Field, second: Field) -> bool:
    return len({first.meaning.quantity, second.meaning.quantity} - {""}) < 2


def _pair_by_stem(fields: list[Field]) -> None:
    waiting: dict[tuple[object, ...], deque[Field]] = defaultdict(deque)
    for field in fields:
        if field.role in _OTHER_HALF.values():
            waiting[field.scope, field.device, field.phasor, field.role, field.meaning.stem].append(field)
    for field in fields:
        key = field.scope, field.device, field.phasor, _OTHER_HALF.get(field.role), field.meaning.stem
        half = next((half for half in waiting.get(key, ()) if _agree(field, half)), None)
        if half is not None:
            waiting[key].remove(half)
            _join(field, half)


def _pair_as_dialect_says(fields: list[Field]) -> None:
    """Where several have one key, as all of JSIS's positive sequences do, they pair in order or with the nearest."""
    groups: dict[tuple[object, ...], list[Field]] = defaultdict(list)
    for field in fields:
        if field.phasor is not None and field.partner is None:
            groups[field.scope, field.device, field.phasor].append(field)
    for group in groups.values():
        for (role, other), quantity in product(_OTHER_HALF.items(), ("voltage", "current", "")):
            firsts = [field for field in group if field.role == role and field.meaning.quantity == quantity]
            seconds = [f for f in group if f.role == other and firsts and not f.partner and _agree(firsts[0], f)]
            if len(firsts) == len(seconds):
                pairs = list(zip(firsts, seconds, strict=True))
            else:
                both = set(firsts + seconds)
                beside = list(pairwise(field for field in group if field in both))
                pairs = beside + [(first, second) for second, first in beside]
            for first, second in pairs:
                if (first.role, second.role) == (role, other) and not (first.partner or second.partner):
                    _join(first, second)


def pair_halves(fields: list[Field]) -> None:
    """Set each partner.

    Raises:
        PdcFilterError: a real or imaginary part has no other half.
    """
    _pair_by_stem(fields)
    _pair_as_dialect_says(fields)
    _pair_by_place(fields)
    _pair_by_place(reversed(fields))
    for field in fields:
        if field.role in ("real", "imaginary") and field.partner is None:
            if field.origin == "user" or (field.meaning.quantity and not field.given):
                raise PdcFilterError(
                    f"{quoted(field.name)} is a {field.role} part with no other half; "
                    f"name both with --column, as real and imaginary, or give {field.option('other')}"
                )
            field.become("other")
