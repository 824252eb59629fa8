"""Runs the checks, in the order in which each needs the last."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace

import numpy as np

from pdc_filter.commissioning import channels, fleet, frequency, phases
from pdc_filter.commissioning.examination import SURE_AFTER_S, Confidence, Examination, Kind
from pdc_filter.commissioning.sampling import PmuSample

CANNOT_KNOW = (
    "a ratio that is wrong in all three phases, or in a phasor that has no set",
    "currents that are reversed in all three phases, which read as power flowing the other way",
    "phases that are all rolled on by one, unless a closely tied PMU shows it",
    "a clock that is off by less than a second, which reads as an angle",
    "a channel that is wired to the wrong line",
)
_MOST_OF_THE_FLEET = 0.8
_LEAST_FLEET = 3


def survey(samples: Iterable[PmuSample], reserved: Iterable[int] = ()) -> tuple[list[Examination], list[str]]:
    """Every PMU, and notes about the whole. No PMU is renumbered to a `reserved` IDCODE."""
    exams = [Examination(sample) for sample in samples]
    with np.errstate(all="ignore"):  # NaN stands for what cannot be told
        for exam in exams:
            for _ in steps_for_one(exam):
                pass
        for nominal_hz in {exam.sample.pmu.nominal_hz for exam in exams}:
            fleet.check_against_each_other([exam for exam in exams if exam.sample.pmu.nominal_hz == nominal_hz])
    fleet.check_duplicates(exams, reserved)
    return exams, list(_notes(exams))


def steps_for_one(exam: Examination) -> Iterator[None]:
    """The checks that need no other PMU, in steps of under a millisecond. They meet NaN, so have numpy ignore that."""
    for check in channels.check_degrees, channels.check_types, channels.check_signals, phases.find_sets:
        check(exam)
        yield
    yield from phases.check_sets(exam)
    frequency.check_frequency(exam)


def _has_crossed_voltages(exam: Examination) -> bool:
    voltages = {name for name, is_current in zip(exam.names, exam.is_current, strict=True) if not is_current}
    return any(finding.kind == Kind.PHASE_ORDER and finding.channels[0] in voltages for finding in exam.findings)


def _notes(exams: Sequence[Examination]) -> Iterator[str]:
    if exams and max(exam.sample.span_s for exam in exams) < SURE_AFTER_S:
        yield f"with under {SURE_AFTER_S:g} s of data nothing is sure, since a grid fault can last that long"
    three_phase = [exam for exam in exams if any(found.phases and not found.is_current for found in exam.sets)]
    crossed = [exam for exam in three_phase if _has_crossed_voltages(exam)]
    if len(crossed) >= max(_LEAST_FLEET, _MOST_OF_THE_FLEET * len(three_phase)):
        yield "most PMUs turn A-C-B, which may be this grid's own rotation; then swap phases only for `derive` to use"
        for exam in crossed:
            exam.findings = [
                replace(finding, confidence=Confidence.LIKELY) if finding.kind == Kind.PHASE_ORDER else finding
                for finding in exam.findings
            ]
