"""A PMU's wiring as the `[[source.pmu]]` table that would make it."""

import json
from collections.abc import Iterable, Iterator, Sequence

from pdc_filter.commissioning.examination import Examination
from pdc_filter.conditioning.corrections.resolving import channel_names
from pdc_filter.conditioning.wiring import Wiring, as_sent


def table_lines(exam: Examination) -> Iterator[str]:
    """It has every step, so it takes the place of any table that the PMU has already."""
    wiring = exam.wiring
    pmu = as_sent(exam.sample.pmu)
    old_names = channel_names(pmu)
    new_names = [dict(wiring.names).get(number, name) for number, name in enumerate(old_names)]
    keys = _keys(new_names[: len(pmu.phasors)])
    yield "[[source.pmu]]"
    yield f"block = {exam.sample.block + 1}" if exam.sample.is_ambiguous else f"idcode = {pmu.idcode}"
    if wiring.idcode is not None:
        yield f"new_idcode = {wiring.idcode}"
    if wiring.station is not None:
        yield f"station = {_text(wiring.station)}"
    old_keys = _keys(old_names)
    yield from _inline("rename", ((old_keys[number], _text(name)) for number, name in wiring.names))
    retyped = (made for made in wiring.phasors if made.is_current != pmu.phasors[made.origin].is_current)
    yield from _inline(
        "retype", ((keys[made.origin], '"current"' if made.is_current else '"voltage"') for made in retyped)
    )
    yield from _lists("swap", _swaps(wiring), keys)
    by_key = list(zip(keys, wiring.phasors, strict=True))
    yield from _inline("scale", ((key, f"{made.gain:.6g}") for key, made in by_key if made.gain != 1))
    if len({made.turn_deg for made in wiring.phasors}) == 1:
        by_key = [('"*"', wiring.phasors[0])]
    yield from _inline("rotate_deg", ((key, f"{made.turn_deg:g}") for key, made in by_key if made.turn_deg))
    if any(made.in_degrees for made in wiring.phasors):
        yield "angles_in_degrees = true"
    yield from _lists("phases", wiring.phases, keys)
    yield from _lists("pairs", wiring.pairs, keys)


def _keys(names: Sequence[str]) -> list[str]:
    """Each name as TOML, or its number where the name would not pick it out."""
    folded = [name.casefold() for name in names]
    return [
        _text(name if name.isprintable() and name[:1] not in "#" and folded.count(folded[k]) == 1 else f"#{k + 1}")
        for k, name in enumerate(names)
    ]


def _swaps(wiring: Wiring) -> list[tuple[int, int]]:
    order = list(range(len(wiring.phasors)))
    swaps = []
    for number, made in enumerate(wiring.phasors):
        if (other := order.index(made.origin)) != number:
            order[number], order[other] = order[other], order[number]
            swaps.append((number, other))
    return swaps


def _inline(key: str, pairs: Iterable[tuple[str, str]]) -> Iterator[str]:
    if text := ", ".join(f"{name} = {value}" for name, value in pairs):
        yield f"{key} = {{ {text} }}"


def _lists(key: str, groups: Iterable[Sequence[int]], keys: Sequence[str]) -> Iterator[str]:
    if text := ", ".join(f"[{', '.join(keys[number] for number in group)}]" for group in groups):
        yield f"{key} = [{text}]"


def _text(text: str) -> str:
    """Printable JSON text is TOML too. Runs of blanks are escaped, since printing closes them up."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return json.dumps(printable, ensure_ascii=False).replace("  ", " \\u0020")
