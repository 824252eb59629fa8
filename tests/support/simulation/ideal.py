"""An ideal concentrator: what guarantee 2 owes the sound sources of a scenario, worked out from the scripts alone.

It knows every link's true delay, and which source misbehaves. Times are in seconds from the first slot.
"""

from typing import NamedTuple

from tests.support.simulation.faults import LONGEST_DELAY_S, SECONDS

START_UP_S = 5.0
HOST_SLACK_S = 0.25  # a source whose clock is no further ahead than this may pass for the quickest


class Ideal(NamedTuple):
    """`owed` has (source, time, block) for each block that must leave, and `leaves_by` says how soon."""

    idcode: int
    rate: int
    owed: list
    delay_s: float
    started_s: float
    latest_s: float

    def leaves_by(self, time_s):
        """Once the prompt sources have ended, a late one is the quickest, and sets the delay."""
        leaves_by = max(time_s + self.delay_s, self.started_s)
        return leaves_by if leaves_by < SECONDS else leaves_by + self.latest_s


def concentrate(scenario, plan, came):
    """`came` has (step, frame) for each data frame, by link."""
    sources = [source for source in scenario.sources if source.name in plan.sources]
    known = [source for source in sources if source.is_remembered or source.up_at < START_UP_S]

    def served(rate):
        return sum(len(source.device.config.pmus) for source in known if source.device.rate % rate == 0)

    rate = plan.rate or max((source.device.rate for source in known), key=served)
    wait_s = 1.0 if plan.wait_ms is None else plan.wait_ms / 1000

    # A frame is owed if its link is sound and within the longest delay, and had spoken before the slot could leave.
    owed = []
    for source in sources:
        for link in source.links:
            if link.is_sound and source.device.rate % rate == 0 and _is_in_reach(link, plan):
                first_s = came[link.name][0][0].at + LONGEST_DELAY_S if source.up_at or link.delay_s else 0.0
                for step, raw in came[link.name]:
                    time_s = step.tick / source.device.rate
                    if time_s >= first_s and step.tick % (source.device.rate // rate) == 0:
                        owed += [(source.name, time_s, block) for block in step.good_blocks(raw)]

    # A slot waits for the latest link that is in reach, and one wait more. One that misbehaves may have any delay.
    links = [link for source in sources for link in source.links]
    delay_s = min(plan.longest_delay_s, max(link.delay_s if link.is_sound else 1e9 for link in links))
    latest_s = max(link.delay_s for source in scenario.sources for link in source.links)
    if not scenario.is_live:  # then nothing shows the quickest source to be prompt, and not ahead
        delay_s += latest_s
    started_s = max(0.0 if source.is_remembered else min(source.up_at, START_UP_S) for source in sources)
    delay_s += wait_s + 2 * LONGEST_DELAY_S
    return Ideal(sources[0].device.idcode, rate, owed, delay_s, started_s + wait_s, latest_s)


def _is_in_reach(link, plan):
    return link.delay_s + LONGEST_DELAY_S + HOST_SLACK_S <= plan.longest_delay_s
