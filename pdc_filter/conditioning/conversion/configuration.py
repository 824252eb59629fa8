"""What a converted output carries. The rules, and their reasons:

- It follows from the plan and the unconverted configuration alone, never from data, so it is the same after a restart.
- A float's PHUNIT means nothing, and devices leave litter there. So its integer scale comes from the user, or else
  from a default that spans any transmission grid.
- Every scale made here is a whole number of PHUNIT's steps, so that CFG-2 and CFG-3 agree.
- The ANUNIT of a float analog that becomes an integer counts as PHUNIT does.
- An integer analog keeps its number when it becomes a float, since only the user knows what ANUNIT means.
- A block has one form for all its analogs. Power or the bound makes them floats, unless integers were asked for.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest

from c37118 import AnalogChannel, ConfigFrame, Format, FrameError, PhasorChannel, PmuConfig
from c37118.cfg3 import Modification
from c37118.places import usable_scale
from c37118.transcribing import MOST_SIGNED, most_counts
from pdc_filter.conditioning.choice import Channel, Choice
from pdc_filter.conditioning.conversion.derived import Derived, derive, extended, three_phase_sets
from pdc_filter.conditioning.corrections.configuration import corrected_pmu
from pdc_filter.conditioning.plan import FILTER_DELAY_FRAMES, FULL_SCALE_A, FULL_SCALE_V, ConversionPlan
from pdc_filter.conditioning.wiring import as_sent, makings, wiring_of

BOUND_STEP_TVE = 0.01  # percent per count: the widest bound, 200%, fits

_FLOATS = int(Format.FLOAT_PHASORS | Format.FLOAT_ANALOGS | Format.FLOAT_FREQUENCY)
_PHASOR_FORM = Format.POLAR | Format.FLOAT_PHASORS
_UNIT_STEPS = 100_000  # PHUNIT counts in 1e-5 V or A
_MOST_PHUNIT = 0xFFFFFF
_MOST_ANUNIT = 0x7FFFFF
_MOST_MICROSECONDS = 2**31 - 1
_RMS = 1


@dataclass(frozen=True)
class Recipe:
    """How one block is made from the unconverted one.

    Attributes:
        phasors, analogs, digitals: the numbers of the channels that are kept. Those `derived` follow the block's own.
        rewritten: for each kept phasor, whether it is encoded afresh. The others are copied.
        has_default_scale: for each kept phasor, whether its integer scale is only the default.
        analog_steps: for each analog that leaves, with the bound, what one of its units is worth.
        is_marked: it has STAT bit 9 always, for a corrected or derived value.
    """

    phasors: tuple[int, ...]
    analogs: tuple[int, ...]
    digitals: tuple[int, ...]
    rewritten: tuple[bool, ...]
    has_default_scale: tuple[bool, ...]
    analog_steps: tuple[float, ...]
    derived: Derived
    is_marked: bool


@dataclass(frozen=True, kw_only=True)
class ConvertedFrame(ConfigFrame):
    """The CFG-2 of a converted output, which remembers what it was made from.

    Attributes:
        factor: unconverted slots to each of its own. Above 1, it is filtered.
    """

    original: ConfigFrame
    recipes: tuple[Recipe, ...]
    factor: int

    @property
    def delay_s(self) -> float:
        return FILTER_DELAY_FRAMES / self.config.schedule.rate if self.factor > 1 else 0.0

    def with_filter_times(self, pmu: PmuConfig) -> PmuConfig:
        """CFG-3's WINDOW and GRP_DLY count every filter that the data has been through.

        Class P must report within two frames, which a filtered block does not.
        """
        delay_us = round(self.delay_s * 1e6)
        return replace(
            pmu,
            service_class="M" if self.factor > 1 else pmu.service_class,
            window_us=min(pmu.window_us + 2 * delay_us, _MOST_MICROSECONDS),
            group_delay_us=min(pmu.group_delay_us + delay_us, _MOST_MICROSECONDS),
        )


class Designer:
    """Converts one configuration.

    Args:
        rate: the output's DATA_RATE, if it has one of its own.
        revision: added to each CFGCNT, so that a consumer sees a change of plan as a change of configuration.
        sources: the source of each block, by which its CFG-3 is found.

    Attributes:
        frame: None if the plan changes nothing in this configuration.
    """

    def __init__(
        self, plan: ConversionPlan, original: ConfigFrame, rate: int | None, revision: int, sources: Sequence[str] = ()
    ) -> None:
        self._plan = plan
        self._chosen = Choice(plan.channels or ["*"])
        self._scaled = Choice(pattern for pattern, _ in plan.full_scale)
        self._rounded: list[str] = []
        self._lacking: dict[str, list[PmuConfig]] = {"phases": [], "pairs": []}
        config = original.config
        self._factor = 1
        if plan.anti_alias and rate is not None:
            config = replace(config, data_rate=rate)
            self._factor = round(original.config.schedule.rate / config.schedule.rate)
        cfg3 = {(source, short): full for source, short, full in plan.cfg3}
        owners = zip_longest(sources, config.pmus)
        blocks = [self._block(pmu, cfg3.get((source, as_sent(pmu))) if cfg3 else None) for source, pmu in owners]
        self.frame: ConvertedFrame | None = None
        is_marked = any(recipe.is_marked for _, recipe in blocks)
        if self._factor > 1 or is_marked or tuple(pmu for pmu, _ in blocks) != config.pmus:
            pmus = tuple(replace(pmu, config_count=(pmu.config_count + revision) & 0xFFFF) for pmu, _ in blocks)
            self.frame = ConvertedFrame(
                idcode=original.idcode,
                soc=original.soc,
                version=original.version,
                config=replace(config, pmus=pmus),
                original=original,
                recipes=tuple(recipe for _, recipe in blocks),
                factor=self._factor,
            )

    def warnings(self) -> Iterator[str]:
        """What is probably not what the user meant."""
        chosen = self._chosen.unused() if self._plan.channels else []
        for key, unused in ("channels", chosen), ("full_scale", self._scaled.unused()):
            if unused:
                yield f"{key} has {', '.join(unused)}, which fits no channel; `pdc-filter inspect` lists their names"
        for key, what in ("phases", "three-phase set"), ("pairs", "pair of a voltage and a current"):
            if pmus := self._lacking[key]:
                named = f"{pmus[0].station} (IDCODE {pmus[0].idcode})" + f" and {len(pmus) - 1} more" * (len(pmus) > 1)
                yield f"derive finds no {what} in {named}; declare any with {key} in [[source.pmu]]"
        if self._rounded:
            yield f"float analogs, such as {self._rounded[0]}, are rounded to whole numbers; give them a full_scale"
        if self.frame and not _can_be_sent(self.frame) and _can_be_sent(self.frame.original):
            yield "once converted it is too large for a CFG-2, so its clients must take a CFG-3; choose fewer channels"

    def _block(self, own: PmuConfig, cfg3: PmuConfig | None) -> tuple[PmuConfig, Recipe]:
        derived = self._derived(own, cfg3)
        pmu = extended(own, derived)
        kept_phasors = self._kept(pmu, pmu.phasors)
        kept_analogs = self._kept(pmu, pmu.analogs)
        kept_digitals = self._kept(pmu, pmu.digitals)
        has_power = any(k >= len(own.analogs) for k in kept_analogs)
        form = self._format(pmu.format, has_power)
        phasors = [self._phasor(pmu, pmu.phasors[k], form, k >= len(own.phasors)) for k in kept_phasors]
        analogs = [self._analog(pmu, pmu.analogs[k], form, k >= len(own.analogs)) for k in kept_analogs]
        made = [*makings(own), *derived.phasors]
        if self._plan.bounds:
            analogs.append(_bound(form))
        recipe = Recipe(
            kept_phasors,
            kept_analogs,
            kept_digitals,
            rewritten=tuple(phasor is not pmu.phasors[k] for k, (phasor, _) in zip(kept_phasors, phasors, strict=True)),
            has_default_scale=tuple(is_default for _, is_default in phasors),
            analog_steps=tuple(step for _, step in analogs),
            derived=derived,
            is_marked=self._plan.mark_corrections and (has_power or any(made[k] for k in kept_phasors)),
        )
        block = replace(
            pmu,
            format=form,
            phasors=tuple(phasor for phasor, _ in phasors),
            analogs=tuple(analog for analog, _ in analogs),
            digitals=tuple(pmu.digitals[k] for k in kept_digitals),
        )
        return block, recipe

    def _derived(self, pmu: PmuConfig, cfg3: PmuConfig | None) -> Derived:
        if cfg3 and (wiring := wiring_of(pmu)):
            cfg3 = corrected_pmu(cfg3, wiring)
        wanted = self._plan.derive
        derived = derive(pmu, cfg3, wanted)
        currents = sum(phasor.is_current for phasor in pmu.phasors)
        has_three_alike = max(currents, len(pmu.phasors) - currents) >= 3
        if set(wanted) - {"power"} and has_three_alike and not three_phase_sets(pmu, cfg3):
            self._lacking["phases"].append(pmu)
        if "power" in wanted and 0 < currents < len(pmu.phasors) and not derived.powers:
            self._lacking["pairs"].append(pmu)
        return derived

    def _format(self, own: Format, has_power: bool) -> Format:
        plan, bits = self._plan, int(own)
        if plan.format == "float":
            bits |= _FLOATS
        elif plan.format == "integer":
            bits &= ~_FLOATS
        elif plan.bounds or has_power:
            bits |= int(Format.FLOAT_ANALOGS)
        if plan.coordinates == "polar":
            bits |= int(Format.POLAR)
        elif plan.coordinates == "rectangular":
            bits &= ~int(Format.POLAR)
        return Format(bits)

    def _kept(self, pmu: PmuConfig, channels: Sequence[Channel]) -> tuple[int, ...]:
        matches = (self._chosen.last_match(pmu.idcode, channel) for channel in channels)
        return tuple(k for k, match in enumerate(matches) if match is not None)

    def _full_scale(self, pmu: PmuConfig, channel: Channel) -> float | None:
        match = self._scaled.last_match(pmu.idcode, channel)
        return None if match is None else self._plan.full_scale[match][1]

    def _phasor(
        self, pmu: PmuConfig, phasor: PhasorChannel, form: Format, is_derived: bool
    ) -> tuple[PhasorChannel, bool]:
        """The channel, which is the same object if its bytes are copied; and whether it has the default scale."""
        full_scale = self._full_scale(pmu, phasor)
        if self._factor > 1:
            phasor = replace(phasor, modifications=phasor.modifications | int(Modification.DOWN_SAMPLED_WITH_FIR))
        elif full_scale is None and not is_derived and not (form ^ pmu.format) & _PHASOR_FORM:
            return phasor, False
        if Format.FLOAT_PHASORS in form:
            return replace(phasor, scale=1.0, angle_offset_rad=0.0), False
        is_default = full_scale is None and Format.FLOAT_PHASORS in pmu.format
        if is_default:
            full_scale = FULL_SCALE_A if phasor.is_current else FULL_SCALE_V
        if full_scale is not None:
            scale = full_scale / most_counts(form)
        else:  # an unsigned magnitude reaches twice as far as a signed part
            scale = usable_scale(phasor) * max(1, most_counts(pmu.format) / most_counts(form))
        return replace(phasor, scale=_unit(scale, _MOST_PHUNIT) / _UNIT_STEPS, angle_offset_rad=0.0), is_default

    def _analog(
        self, pmu: PmuConfig, analog: AnalogChannel, form: Format, is_derived: bool
    ) -> tuple[AnalogChannel, float]:
        """The channel, and its step."""
        full_scale = self._full_scale(pmu, analog)
        if Format.FLOAT_ANALOGS in form or not (is_derived or Format.FLOAT_ANALOGS in pmu.format):
            return analog, 1.0
        if full_scale is None:
            self._rounded.append(f"{analog.name} of {pmu.station}")
            full_scale = MOST_SIGNED
        unit = _unit(full_scale / MOST_SIGNED, _MOST_ANUNIT)
        return replace(analog, scale=unit), unit / _UNIT_STEPS


def _can_be_sent(frame: ConfigFrame) -> bool:
    try:
        frame.encode()
    except FrameError:
        return False
    return True


def _unit(scale: float, most: int) -> int:
    """In steps of 1e-5, rounded up so that the full scale still fits."""
    return min(max(math.ceil(scale * _UNIT_STEPS - 1e-6), 1), most)


def _bound(form: Format) -> tuple[AnalogChannel, float]:
    if Format.FLOAT_ANALOGS in form:
        return AnalogChannel("BOUND %TVE", _RMS), 1.0
    return AnalogChannel("BOUND 0.01%TVE", _RMS, _unit(BOUND_STEP_TVE, _MOST_ANUNIT)), BOUND_STEP_TVE
