"""What the sources' CFG-3s say, for the outputs that derive channels. The engine is otherwise given CFG-2 alone.

A source's CFG-3 is kept while it is down, and in the state folder, so that a layout does not depend on who is up.
"""

from dataclasses import replace

from c37118 import ConfigFrame, Configuration, FrameType, PmuConfig, StreamInfo
from pdc_filter.conditioning.plan import OutputPlan, Plan


def state_name(source: str) -> str:
    """No source has this name, since theirs are printable."""
    return f"{source}\nCFG-3"


def cfg3_frame(info: StreamInfo) -> ConfigFrame | None:
    """The CFG-3 that a source gives beside its CFG-2."""
    if info.cfg3 is None or info.cfg3 is info.config:
        return None
    return ConfigFrame(idcode=info.idcode, version=2, config=info.cfg3, frame_type=FrameType.CFG3)


class PhaseTypes:
    def __init__(self) -> None:
        self._by_source: dict[str, tuple[tuple[PmuConfig, PmuConfig], ...]] = {}

    def learn(self, source: str, cfg2: Configuration, cfg3: Configuration) -> bool:
        """Returns whether that is news. A CFG-3 that was remembered may be of an older configuration."""
        pairs = tuple(
            pair for pair in zip(cfg2.pmus, cfg3.pmus, strict=False) if _outline(pair[0]) == _outline(pair[1])
        )
        before, self._by_source[source] = self._by_source.get(source), pairs
        return pairs != before

    def given_to(self, plan: Plan) -> Plan:
        names = {source.name for source in plan.sources}
        self._by_source = {name: pairs for name, pairs in self._by_source.items() if name in names}
        return replace(plan, outputs=tuple(map(self._given_to, plan.outputs)))

    def _given_to(self, output: OutputPlan) -> OutputPlan:
        if output.conversion is None or not output.conversion.derive:
            return output
        pairs = tuple((source, *pair) for source in output.sources for pair in self._by_source.get(source, ()))
        return replace(output, conversion=replace(output.conversion, cfg3=pairs))


def _outline(pmu: PmuConfig) -> object:
    return pmu.idcode, pmu.format, [phasor.is_current for phasor in pmu.phasors], len(pmu.analogs), len(pmu.digitals)
