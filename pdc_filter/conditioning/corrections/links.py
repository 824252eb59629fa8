"""The corrections in force on each link of an engine.

Twins carry the same measurements, perhaps under other names and IDCODEs. So a twin whose channels are those of an
earlier link is corrected as that link is, position by position.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

from c37118 import ConfigFrame, Configuration
from c37118.rewiring import Rewiring
from pdc_filter.conditioning.corrections.configuration import corrected
from pdc_filter.conditioning.corrections.frames import FrameCorrector, correct_together
from pdc_filter.conditioning.corrections.resolving import Resolved, fitted, resolve
from pdc_filter.conditioning.notices import Corrected, Notice, Remark
from pdc_filter.conditioning.plan import SourcePlan
from pdc_filter.conditioning.wiring import Wiring
from pdc_filter.recovery.channels import Mask

_COMPLAINT_INTERVAL_S = 60


@dataclass
class _Link:
    """`resolved` is None until its configuration has been passed on."""

    sent: ConfigFrame
    resolved: Resolved | None = None


class Corrections:
    """`configure` and `replan` return the configurations that the sources must now be given, each with its link."""

    def __init__(self, notify: Callable[[Notice], None]) -> None:
        self._notify = notify
        self._sources: dict[str, SourcePlan] = {}  # by link
        self._links: dict[str, _Link] = {}
        self._correctors: dict[str, FrameCorrector] = {}
        self._quiet_until: dict[str, float] = {}
        self._now = 0.0

    def replan(self, sources: Sequence[SourcePlan]) -> list[tuple[str, ConfigFrame]]:
        before = self._sources
        self._sources = {link.name: source for source in sources for link in source.links}
        for name in before.keys() - self._sources.keys():
            for by_link in self._links, self._correctors, self._quiet_until:
                by_link.pop(name, None)
        changed = (source for source in sources if source != before.get(source.links[0].name))
        return [news for source in changed for news in self._resolve(source, None)]

    def configure(self, link: str, frame: ConfigFrame) -> list[tuple[str, ConfigFrame]]:
        self._links.setdefault(link, _Link(frame)).sent = frame
        return self._resolve(self._sources[link], link)

    def correct(self, links: Sequence[str], frames: Sequence[bytes], now: float) -> Sequence[bytes]:
        """A frame of the wrong size is left for its source to refuse."""
        if not self._correctors:
            return frames
        self._now = now
        alike: dict[Rewiring, list[int]] = {}
        for place, link in enumerate(links):
            if (corrector := self._correctors.get(link)) and len(frames[place]) == corrector.size:
                alike.setdefault(corrector.rewiring, []).append(place)
        made = list(frames)
        for places in alike.values():
            correctors = [self._correctors[links[place]] for place in places]
            sent = [frames[place] for place in places]
            corrected_frames = correct_together(correctors, sent)
            for place, frame in zip(places, corrected_frames, strict=True):
                made[place] = frame
            if correctors[0].rounds:
                self._notify(Corrected([corrector.config for corrector in correctors], sent, corrected_frames))
        return made

    def _resolve(self, source: SourcePlan, renewed: str | None) -> list[tuple[str, ConfigFrame]]:
        news = []
        earlier: dict[object, Resolved] = {}
        for place, name in enumerate(link.name for link in source.links):
            if (link := self._links.get(name)) is None:
                continue
            config = link.sent.config
            outline = _outline(config) if source.corrections and len(source.links) > 1 else None
            if outline is not None and outline in earlier:
                pairs = zip(earlier[outline].wirings, config.pmus, strict=True)
                resolved = Resolved(tuple(wiring and fitted(wiring, pmu) for wiring, pmu in pairs), ())
            else:
                resolved = earlier[outline] = resolve(source.corrections, config.pmus, is_twin=place > 0)
            for problem in resolved.problems:
                if link.resolved is None or problem not in link.resolved.problems:
                    self._notify(Remark(name, problem))
            if name == renewed or link.resolved is None or resolved.wirings != link.resolved.wirings:
                news.append((name, self._use(name, link.sent, resolved.wirings)))
            link.resolved = resolved
        return news

    def _use(self, link: str, sent: ConfigFrame, wirings: Sequence[Wiring | None]) -> ConfigFrame:
        self._correctors.pop(link, None)
        if not any(wirings):
            return sent
        config = corrected(sent.config, wirings)
        if any(wiring and wiring.changes_values for wiring in wirings) and config.fits:
            self._correctors[link] = FrameCorrector(config, partial(self._complain, link, config))
        return replace(sent, config=config)

    def _complain(self, link: str, config: Configuration, blocks: Mask) -> None:
        if blocks.any() and self._now >= self._quiet_until.get(link, -math.inf):
            self._quiet_until[link] = self._now + _COMPLAINT_INTERVAL_S
            pmu = config.pmus[int(blocks.argmax())]
            message = (
                f"a corrected value of {pmu.station} (IDCODE {pmu.idcode}) does not fit its integer, so its block is "
                "flagged; set the device to floats, or to a larger PHUNIT"
            )
            self._notify(Remark(link, message))


def _outline(config: Configuration) -> object:
    return tuple((*(p.is_current for p in pmu.phasors), len(pmu.analogs), len(pmu.digitals)) for pmu in config.pmus)
