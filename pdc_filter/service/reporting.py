"""What the operator reads: a log line per gap, finding or minute, and the summary at the end."""

from collections import Counter, defaultdict
from collections.abc import Callable, Sequence
from datetime import UTC, datetime

import structlog

from c37118 import PmuConfig
from pdc_filter.conditioning.notices import Bundle, Detection, Gaps, Late, Notice, Remark, Stray
from pdc_filter.conditioning.status import SourceCounts
from pdc_filter.service.logs import printable
from pdc_filter.service.monitor import ServiceStatus

SUMMARY_INTERVAL_S = 60.0

_MOST_NAMED = 5
_LINK_COUNTS = ("crc_errors", "misfits", "reconnects")
_TALLIED = ("lost", "rebuilt", "late", "estimated", "given_up")
_SOURCE_HEADINGS = "frames in", "flagged blocks", "duplicates", "strays", "bad CRC", "wrong size", "reconnects"
_OUTPUT_HEADINGS = "frames out", "lost", "rebuilt", "late", "blocks estimated", "blocks given up", "clients dropped"

_log = structlog.get_logger()


def _iso(time_s: float) -> str:
    return datetime.fromtimestamp(max(time_s, 0), UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")


class Reporter:
    """Logs notices. Late frames and strays come in runs, so each kind gets one line between summaries."""

    def __init__(self, pmus_of: Callable[[str], Sequence[PmuConfig]]) -> None:
        """`pmus_of` gives a source's PMUs, as far as they are known."""
        self._pmus_of = pmus_of
        self._told: set[tuple[str, ...]] = set()
        self._totals: Counter[str] = Counter()

    def notify(self, notice: Notice | Bundle) -> None:
        if isinstance(notice, Gaps):  # one line for those that end together, as a wide stream's do
            gap = notice.longest
            facts = {"station": gap.station, "start": _iso(gap.time_s), "slots": gap.slots, "estimated": gap.estimated}
            _log.info("gap", source=gap.source, output=gap.output, **facts, cause=gap.cause, pmus=len(notice))
        elif isinstance(notice, Remark):
            (_log.warning if notice.warning else _log.info)(notice.message, subject=notice.subject)
        elif isinstance(notice, Detection):
            blocks = ", ".join(self._station(source, block) for source, block in notice.blocks[:_MOST_NAMED])
            facts = {"start": _iso(notice.time_s), "pmus": len(notice.blocks), "first": blocks, "rank": notice.rank}
            _log.warning(f"detected: {notice.cause}", **facts)
        elif isinstance(notice, Late) and self._is_news("late", notice.source, notice.output):
            message = "a frame came after its slot had left; a longer wait would pass it"
            _log.warning(message, source=notice.source, output=notice.output, forwarded=notice.forwarded)
        elif isinstance(notice, Stray) and self._is_news("stray", notice.source):
            _log.warning("a frame has no place in the stream", source=notice.source, cause=notice.cause)

    def summarise(self, status: ServiceStatus) -> None:
        """Log what has happened since the last time."""
        totals = _totals(status)
        changes = {name: max(count - self._totals[name], 0) for name, count in totals.items()}
        self._totals, self._told = totals, set()
        links_up = sum(link.connected for link in status.links.values())
        clients = sum(output.clients for output in status.outputs.values())
        _log.info("summary", links_up=links_up, links=len(status.links), clients=clients, **changes)

    def _station(self, source: str, block: int) -> str:
        pmus = self._pmus_of(source)
        return f"{pmus[block].station if block < len(pmus) else f'block {block + 1}'} of {source}"

    def _is_news(self, *topic: str) -> bool:
        is_news = topic not in self._told
        self._told.add(topic)
        return is_news


def _source_counts(status: ServiceStatus) -> dict[str, SourceCounts]:
    """Of the whole run, with the sources that reloads have removed."""
    counts = {name: source.counts for name, source in status.engine.sources.items()}
    for name, former in status.engine.former_sources.items():
        counts[name] = counts.get(name, SourceCounts()) + former
    return counts


def _link_counts(status: ServiceStatus) -> dict[str, Counter[str]]:
    """By source, likewise."""
    counts: dict[str, Counter[str]] = defaultdict(Counter)
    for link in [*status.links.values(), *status.former_links]:
        counts[link.source].update({name: getattr(link, name) for name in _LINK_COUNTS})
    return counts


def _totals(status: ServiceStatus) -> Counter[str]:
    sources, outputs = _source_counts(status).values(), status.engine.accounts.values()
    tallies = [tally for output in outputs for tally in output.tallies.values()]
    totals = {name: sum(getattr(tally, name) for tally in tallies) for name in _TALLIED}
    totals["frames_in"] = sum(counts.frames for counts in sources)
    totals["frames_out"] = sum(output.frames for output in outputs)
    totals["strays"] = sum(counts.strays for counts in sources)
    links = _link_counts(status).values()
    return Counter(totals | {name: sum(counts[name] for counts in links) for name in _LINK_COUNTS})


def summary(status: ServiceStatus) -> str:
    """Plain text for the end of a run."""
    sources: list[Sequence[object]] = [("source", *_SOURCE_HEADINGS)]
    links = _link_counts(status)
    for name, counts in _source_counts(status).items():
        sums = [links[name][field] for field in _LINK_COUNTS]
        sources.append([name, counts.frames, counts.flagged, counts.duplicates, counts.strays, *sums])
    outputs: list[Sequence[object]] = [("output", *_OUTPUT_HEADINGS)]
    for name, output in status.engine.accounts.items():
        sums = [sum(getattr(tally, field) for tally in output.tallies.values()) for field in _TALLIED]
        outputs.append([name, output.frames, *sums, (status.former_outputs | status.outputs)[name].dropped])
    troubles = {
        "journal records dropped": status.journal_drops,
        "frames lost to the archive": status.archive and status.archive.drops,
        "frames left unsent at the stop": status.abandoned_frames,
        "estimator failures": status.engine.estimator_failures,
        "internal faults (see the log)": status.faults,
    }
    notes = "".join(f"\n{name}: {count}" for name, count in troubles.items() if count)
    return f"Ran for {status.uptime_s:.0f} s.\n\n{_table(sources)}\n\n{_table(outputs)}{notes}"


def _table(rows: list[Sequence[object]]) -> str:
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    first, *widths = (max(map(len, column)) for column in zip(*cells, strict=True))
    return "\n".join("  ".join([row[0].ljust(first), *map(str.rjust, row[1:], widths)]) for row in cells)
