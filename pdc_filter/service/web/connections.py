"""The state of every source, link, output and client, from the status sampled once a second.

Each is judged by a short list of tests, worst first, and keeps the time at which its state last changed. Delay and
loss are worked out only when someone looks, as the growth of a count since the start of the window.

- A source's loss is the share of its blocks that did not come usable, flagged ones included.
- A link's loss is the share of frames that did not come by it, whether or not a twin brought them.
- An output's loss is the share of blocks that left without a usable value. A client loses what its output does.
"""

from collections import defaultdict, deque
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from pdc_filter.conditioning.status import OutputStatus, SourceStatus
from pdc_filter.service.monitor import (
    ClientsStatus,
    Histogram,
    KnownClient,
    LinkStatus,
    ServiceStatus,
    Trouble,
)
from pdc_filter.service.web.health import BIN_S, RECENT_S, WINDOW_S, Health, State, is_delivering, patience_s

_BEHIND_S = 1.0  # a client with more than this still to reach its host is not keeping up
_LONGEST_LAG_S = 3.0  # frames that trail a twin's by more than this are of no use
_MOST_NAMED = 5
_PMU_OUT = (State.DOWN, State.STOOD_IN)
_NO_LATENCIES = (0,) * len(Histogram().counts)


class Level(IntEnum):
    FINE = 0
    TROUBLED = 1
    OUT = 2


class Condition(NamedTuple):
    word: str
    level: Level


class Row(NamedTuple):
    """`kind` is source, link, output or client. `since_s` is Unix time by this machine's clock."""

    kind: str
    name: str
    about: str
    state: str
    level: Level
    since_s: float
    delay_s: float | None
    loss_percent: float | None
    last_error: Trouble | None


class _LinkCounts(NamedTuple):
    """`distinct` frames came to its source by any link. `slots` and `lost` are its source's, at an output."""

    frames: int = 0
    distinct: int = 0
    slots: int = 0
    lost: int = 0

    def since(self, then: "_LinkCounts | None") -> "_LinkCounts":
        """A link that is new, or whose counts a reload has restarted, is taken to have missed nothing so far."""
        if then is None or any(new < old for new, old in zip(self, then, strict=True)):
            return self._replace(distinct=self.frames)
        return _LinkCounts(*(new - old for new, old in zip(self, then, strict=True)))


class _OutputCounts(NamedTuple):
    slots: int = 0
    given_up: int = 0
    latencies: tuple[int, ...] = _NO_LATENCIES


@dataclass(slots=True)
class _Watch:
    """What is remembered of one connection between samples.

    Attributes:
        frames, faults: its counts at the last sample. A fault is a frame that was dropped, or a block given up.
        flowed_s, faulted_s: when each last grew.
        lost, missed_s: of a link, the frames that no link of its source brought, and when it last missed any.
    """

    condition: Condition | None = None
    since_s: float = 0.0
    frames: int = 0
    faults: int = 0
    flowed_s: float = float("-inf")
    faulted_s: float = float("-inf")
    lost: int = 0
    missed_s: float = float("-inf")

    def count(self, frames: int, faults: int, time_s: float) -> None:
        if frames > self.frames:
            self.flowed_s = time_s
        if faults > self.faults:
            self.faulted_s = time_s
        self.frames = frames
        self.faults = faults

    def judge(self, condition: Condition, began_s: float) -> None:
        if condition != self.condition:
            self.condition = condition
            self.since_s = began_s


class Connections:
    def __init__(self) -> None:
        self._watches: dict[tuple[str, str], _Watch] = {}
        self._samples = 0
        self._sampled_s = 0.0
        # The counts at the start of each bin of the window, oldest first.
        self._links: deque[dict[str, _LinkCounts]] = deque([{}], WINDOW_S // BIN_S)
        self._outputs: deque[dict[str, _OutputCounts]] = deque([{}], WINDOW_S // BIN_S)

    def sample(self, status: ServiceStatus, health: Health, time_s: float) -> Iterator[None]:
        """Add one second, in short steps. `health` has been given the same status."""
        watches: dict[tuple[str, str], _Watch] = {}

        def watch(kind: str, name: str) -> _Watch:
            return watches.setdefault((kind, name), self._watches.get((kind, name)) or _Watch())

        sources, states = status.engine.sources, health.states().tolist()
        for name, source in sources.items():
            began_s = time_s if is_delivering(source) else time_s - (source.silent_s or 0)
            watch("source", name).judge(_source_condition(source, states[health.rows[name]]), began_s)
            yield
        counts = _link_counts(status)
        for name, link in status.links.items():
            own = watch("link", name)
            self._links[-1].setdefault(name, counts[name])  # a new link's loss counts from now, not from the next bin
            if counts[name].lost > own.lost:
                own.missed_s = time_s
            own.lost = counts[name].lost
            own.count(link.frames, link.crc_errors + link.misfits, time_s)
            own.judge(_link_condition(link, sources.get(link.source), own, time_s), time_s)
            yield
        for name, output in status.engine.outputs.items():
            own, served = watch("output", name), status.outputs.get(name)
            own.count(output.frames, _output_counts(output, served).given_up, time_s)
            slowest_s = max((patience_s(sources[source]) for source in output.tallies if source in sources), default=0)
            own.judge(_output_condition(output, served, time_s - own.flowed_s > slowest_s, own, time_s), time_s)
            yield
        for served in status.outputs.values():
            for client in served.known_clients:
                own = watch("client", f"{served.name} {client.address}")
                is_same_spell = own.condition is not None and client.connected
                own.judge(_client_condition(client, served, time_s), time_s if is_same_spell else client.since_s)
                yield
        self._watches = watches
        self._samples += 1
        self._sampled_s = time_s
        if self._samples % BIN_S == 1:
            yield from self._start_bin(status, counts)

    def rows(self, status: ServiceStatus, health: Health, warnings: Mapping[str, Trouble]) -> Iterator[Row]:
        """`warnings` has the engine's last about each source, link or output."""
        twins = _links_by_source(status)
        counts = _link_counts(status)
        losses = health.source_losses()
        for name, source in status.engine.sources.items():
            links, warning = twins[name], warnings.get(name)
            error = _newest(warning, *(link.last_error for link in links))
            if source.silent_s is not None and not is_delivering(source):
                error = _with_silence(error, source.silent_s, self._sampled_s)
            state = self._state("source", name)
            yield Row("source", name, _describe(source), *state, _least_delay_s(links), losses.get(name), error)
            for link in links:
                yield self._link_row(link, links, counts[link.name], status, warnings)
        for name, output in status.engine.outputs.items():
            if served := status.outputs.get(name):
                yield from self._output_rows(output, served, warnings.get(name))

    def _start_bin(self, status: ServiceStatus, links: dict[str, _LinkCounts]) -> Iterator[None]:
        """Frames that only a twin brought are judged here, since over one second its lag would look like loss."""
        twins = _links_by_source(status)
        for name, link in status.links.items():
            if len(twins[link.source]) > 1:
                grown = links[name].since(self._links[-1].get(name))
                if _carried(link, twins[link.source], grown, status) < 1:
                    self._watches["link", name].missed_s = self._sampled_s + 1  # it lasts until the next bin is judged
            yield
        self._links.append(links)
        outputs = status.engine.outputs
        self._outputs.append({name: _output_counts(outputs[name], status.outputs.get(name)) for name in outputs})

    def _state(self, kind: str, name: str) -> tuple[str, Level, float]:
        watch = self._watches.get((kind, name))
        if watch is None or watch.condition is None:
            return "New", Level.FINE, self._sampled_s
        return *watch.condition, watch.since_s

    def _link_row(
        self,
        link: LinkStatus,
        twins: list[LinkStatus],
        now: _LinkCounts,
        status: ServiceStatus,
        warnings: Mapping[str, Trouble],
    ) -> Row:
        grown = now.since(next((counts[link.name] for counts in self._links if link.name in counts), None))
        loss_percent = None
        if grown.slots:
            loss_percent = 100 - 100 * _carried(link, twins, grown, status) * (1 - grown.lost / grown.slots)
        delay_s = link.delay_s if link.connected else None

        watch = self._watches.get(("link", link.name))
        dropped = None
        if watch and watch.faults:
            counts = f"{link.crc_errors:,} with a bad CRC, {link.misfits:,} of the wrong size"
            dropped = Trouble(watch.faulted_s, f"frames were dropped: {counts}")
        own_warning = warnings.get(link.name) if link.name != link.source else None
        error = _newest(link.last_error, dropped, own_warning)
        return Row("link", link.name, link.url, *self._state("link", link.name), delay_s, loss_percent, error)

    def _output_rows(self, output: OutputStatus, served: ClientsStatus, warning: Trouble | None) -> Iterator[Row]:
        name = output.name
        now, then = _output_counts(output, served), self._outputs[0].get(name, _OutputCounts())
        if now.slots < then.slots or now.given_up < then.given_up:
            then = _OutputCounts()
        blocks = (now.slots - then.slots) * served.pmus
        loss_percent = min(100 * (now.given_up - then.given_up) / blocks, 100.0) if blocks else None
        recent = Histogram([new - old for new, old in zip(now.latencies, then.latencies, strict=True)])
        word, level, since_s = self._state("output", name)
        error = Trouble(since_s, output.problem) if output.problem else _newest(served.last_error, warning)
        urls = "; ".join([", ".join(served.urls), *_delays(output)])
        yield Row("output", name, urls, word, level, since_s, recent.bound_s(0.99), loss_percent, error)
        for client in served.known_clients:
            state = self._state("client", f"{name} {client.address}")
            row = Row("client", client.address, f"of output {name}", *state, None, None, client.last_error)
            if client.streaming:
                row = row._replace(delay_s=_behind_s(client, served), loss_percent=loss_percent)
            yield row


def _source_condition(source: SourceStatus, states: list[int]) -> Condition:
    if source.silent_s is None:
        return Condition("No data yet", Level.OUT)
    if not is_delivering(source):
        return Condition("Down", Level.OUT)
    if set(states) == {State.NOT_CARRIED}:
        return Condition("Not carried", Level.FINE)
    out = sum(state in _PMU_OUT for state in states)
    if out == len(states) - states.count(State.NOT_CARRIED):
        return Condition("No usable data", Level.OUT)
    if out:
        return Condition(f"{out} of {len(states)} PMUs out", Level.TROUBLED)
    if State.GAPS in states or State.REPAIRED in states:
        return Condition("Losing data", Level.TROUBLED)
    if State.BY_ARRIVAL in states:
        return Condition("Placed by arrival", Level.TROUBLED)
    return Condition("Delivering", Level.FINE)


def _link_condition(link: LinkStatus, source: SourceStatus | None, watch: _Watch, time_s: float) -> Condition:
    if not link.connected:
        return Condition("Disconnected", Level.OUT)
    if source is None or time_s - watch.flowed_s > patience_s(source):
        return Condition("Silent", Level.OUT)
    if time_s - watch.faulted_s < RECENT_S:
        return Condition("Bad frames", Level.TROUBLED)
    if time_s - watch.missed_s < RECENT_S:
        return Condition("Losing frames", Level.TROUBLED)
    return Condition("Connected", Level.FINE)


def _output_condition(
    output: OutputStatus, served: ClientsStatus | None, is_idle: bool, watch: _Watch, time_s: float
) -> Condition:
    if output.problem:
        return Condition("Cannot send", Level.OUT)
    if is_idle:
        return Condition("Nothing to send", Level.OUT)
    if output.too_late:
        return Condition("A source is too late", Level.TROUBLED)
    if output.left_out:
        return Condition("A source is left out", Level.TROUBLED)
    if time_s - watch.faulted_s < RECENT_S:
        return Condition("Sending, with gaps", Level.TROUBLED)
    if served and not served.clients and not any(url.startswith("udp-push") for url in served.urls):
        return Condition("No clients", Level.TROUBLED)
    return Condition("Sending", Level.FINE)


def _delays(output: OutputStatus) -> Iterator[str]:
    """Whom an output waits for, and whose measurements it lacks."""
    if output.delay:
        yield f"waits {output.delay.seconds:.1f} s for {output.delay.source}"
    too_late = [f"{source} ({seconds:.1f} s behind)" for source, seconds in output.too_late]
    for trouble, names in ("too late", too_late), ("left out", output.left_out):
        if names:
            more = f" and {len(names) - _MOST_NAMED} more" if len(names) > _MOST_NAMED else ""
            yield f"{trouble}: {', '.join(names[:_MOST_NAMED])}{more}"


def _client_condition(client: KnownClient, served: ClientsStatus, time_s: float) -> Condition:
    if not client.connected:
        is_missed = time_s - client.since_s < WINDOW_S and not client.is_succeeded
        return Condition("Left", Level.TROUBLED if is_missed else Level.FINE)
    if not client.streaming:
        return Condition("Data is off", Level.TROUBLED)
    if _behind_s(client, served) > _BEHIND_S:
        return Condition("Falling behind", Level.TROUBLED)
    return Condition("Streaming", Level.FINE)


def _behind_s(client: KnownClient, served: ClientsStatus) -> float:
    return client.queued_bytes / served.bytes_per_s if served.bytes_per_s else 0.0


def _link_counts(status: ServiceStatus) -> dict[str, _LinkCounts]:
    """By link. Of a source's outputs, the one with the most slots counts: one at a lower rate misses some losses."""
    passed: dict[str, tuple[int, int]] = {}
    for output in status.engine.outputs.values():
        for name, tally in output.tallies.items():
            passed[name] = max(passed.get(name, (0, 0)), (tally.slots, tally.lost))
    distinct = {name: source.counts.frames - source.counts.duplicates for name, source in status.engine.sources.items()}
    return {
        name: _LinkCounts(link.frames, distinct.get(link.source, 0), *passed.get(link.source, (0, 0)))
        for name, link in status.links.items()
    }


def _links_by_source(status: ServiceStatus) -> defaultdict[str, list[LinkStatus]]:
    links = defaultdict(list)
    for link in status.links.values():
        links[link.source].append(link)
    return links


def _least_delay_s(links: list[LinkStatus]) -> float | None:
    return min((link.delay_s for link in links if link.connected and link.delay_s is not None), default=None)


def _carried(link: LinkStatus, twins: list[LinkStatus], grown: _LinkCounts, status: ServiceStatus) -> float:
    """The share of its source's frames that came by this link, or are still on their way along it."""
    stream, least_s, frames = status.engine.sources[link.source].stream, _least_delay_s(twins), grown.frames
    if stream and link.connected and link.delay_s is not None and least_s is not None:
        frames += 1 + int(min(link.delay_s - least_s, _LONGEST_LAG_S) * stream.channels.rate)
    return min(frames / grown.distinct, 1.0) if grown.distinct else 1.0


def _output_counts(output: OutputStatus, served: ClientsStatus | None) -> _OutputCounts:
    tallies = output.tallies.values()
    slots = max((tally.slots for tally in tallies), default=0)
    latencies = tuple(served.latency.counts) if served else _NO_LATENCIES
    return _OutputCounts(slots, sum(tally.given_up for tally in tallies), latencies)


def _describe(source: SourceStatus) -> str:
    if source.stream is None:
        return ""
    pmus, rate = len(source.stream.config.pmus), source.stream.channels.rate
    return f"IDCODE {source.stream.frame.idcode}, {pmus} PMU{'s' * (pmus != 1)} at {rate:g} frames/s"


def _with_silence(error: Trouble | None, silent_s: float, time_s: float) -> Trouble:
    """An error from before the silence is not its cause."""
    began_s = time_s - silent_s
    cause = f"; {error.message}" if error and error.time_s > began_s - 1 else ""
    return Trouble(error.time_s if error and cause else began_s, f"no data for {silent_s:,.0f} s{cause}")


def _newest(*troubles: Trouble | None) -> Trouble | None:
    return max(filter(None, troubles), default=None)
