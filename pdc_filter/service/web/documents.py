"""The JSON documents: the public status, and the dashboard's overview. Long lists are generators, for pacing."""

import time
from bisect import bisect_left
from collections.abc import Iterator
from dataclasses import asdict
from itertools import accumulate
from typing import Any

from pdc_filter.conditioning.notices import Detection, Gap, Remark
from pdc_filter.service.monitor import LATENCY_BOUNDS_S, LinkStatus, ServiceStatus, Trouble
from pdc_filter.service.web.health import WINDOW_S, Health, Second, State, is_delivering
from pdc_filter.service.web.numbers import listed, rounded
from pdc_filter.service.web.recorder import Recorder

Document = dict[str, Any]

STATUS_VERSION = 1
_STATE_NAMES = [state.name.lower() for state in State]
_TALLY_FIELDS = ("slots", "lost", "rebuilt", "late", "estimated", "given_up")
_PROBLEMS_NAMED = 5
_STATIONS_NAMED = 3


def verdict(status: ServiceStatus) -> tuple[str, list[str]]:
    """The state (ok, degraded or down) and its reasons. Down means that no output has anything to send."""
    engine = status.engine
    silent = {name for name, source in engine.sources.items() if not is_delivering(source)}
    problems = [f"output {output.name}: {output.problem}" for output in engine.outputs.values() if output.problem]
    problems += [f"source {name} is not delivering" for name in engine.sources if name in silent]
    problems += [
        f"link {name} is disconnected"
        for name, link in status.links.items()
        if not link.connected and link.source not in silent
    ]
    if len(problems) > _PROBLEMS_NAMED:
        problems[_PROBLEMS_NAMED:] = [f"and {len(problems) - _PROBLEMS_NAMED} more"]
    if len(silent) == len(engine.sources) or all(output.problem for output in engine.outputs.values()):
        return "down", problems
    return "degraded" if problems else "ok", problems


def status_document(status: ServiceStatus, health: Health) -> Document:
    return {
        "version": STATUS_VERSION,
        **_summary(status, health),
        "estimator_failures": status.engine.estimator_failures,
        "faults": status.faults,
        "journal_drops": status.journal_drops,
        "sources": _sources(status),
        "links": map(_link, status.links.values()),
        "outputs": _outputs(status),
        "repairs": (
            {"output": output.name, "source": source} | {name: getattr(tally, name) for name in _TALLY_FIELDS}
            for output in status.engine.outputs.values()
            for source, tally in list(output.tallies.items())
        ),
        "pmus": _pmus(health),
    }


def overview_document(status: ServiceStatus, health: Health, recorder: Recorder) -> Document:
    tallies = [tally for output in status.engine.outputs.values() for tally in output.tallies.values()]
    seconds = zip(*health.timeline, strict=True) if health.timeline else [()] * len(Second._fields)
    return {
        **_summary(status, health),
        "time_s": time.time(),
        "window_s": WINDOW_S,
        "sources": len(status.engine.sources),
        "clients": sum(output.clients for output in status.outputs.values()),
        "estimated": sum(tally.estimated for tally in tallies),
        "given_up": sum(tally.given_up for tally in tallies),
        "latency_p99_s": _latency_bound_s(status, 0.99),
        **{f"second_{name}": column for name, column in zip(Second._fields, seconds, strict=True)},
        "pmus": _pmus(health),
        "strips": health.strips(),
        "log": (
            {"kind": kind, "noticed_s": noticed_s} | _entry(notice, status, health)
            for kind, entries in recorder.log.items()
            for noticed_s, notice in list(entries)
        ),
    }


def _summary(status: ServiceStatus, health: Health) -> Document:
    state, problems = verdict(status)
    before, after = listed(health.availability()[1], 4)
    return {
        "state": state,
        "problems": problems,
        "uptime_s": rounded(status.uptime_s, 1),
        "availability_in_percent": before,
        "availability_out_percent": after,
    }


def _sources(status: ServiceStatus) -> Iterator[Document]:
    for source in status.engine.sources.values():
        yield {
            "name": source.name,
            "delivering": is_delivering(source),
            "idcode": source.stream and source.stream.frame.idcode,
            "rate": source.stream and source.stream.channels.rate,
            "silent_s": rounded(source.silent_s, 3),
            "newest_time_s": rounded(source.newest_time_s, 6),
            "rank": int(source.rank),
            **asdict(source.counts),
        }


def _link(link: LinkStatus) -> Document:
    return vars(link) | {"delay_s": rounded(link.delay_s, 6), "last_error": _trouble(link.last_error)}


def _trouble(trouble: Trouble | None) -> Document | None:
    return trouble._asdict() if trouble else None


def _outputs(status: ServiceStatus) -> Iterator[Document]:
    for name, output in status.engine.outputs.items():
        row: Document = {"name": name, "frames": output.frames, "problem": output.problem}
        if served := status.outputs.get(name):
            row |= {"urls": served.urls, "clients": served.clients}
            row |= {"clients_dropped": served.dropped, "clients_refused": served.refused}
        yield row


def _pmus(health: Health) -> Iterator[Document]:
    before, after = (listed(row, 4) for row in health.availability()[0])
    columns = health.pmus, health.states().tolist(), before, after, listed(health.error_percent, 4)
    for pmu, state, usable_in, usable_out, error in zip(*columns, strict=True):
        yield pmu._asdict() | {
            "state": _STATE_NAMES[state],
            "availability_in_percent": usable_in,
            "availability_out_percent": usable_out,
            "prediction_error_percent": error,
        }


def _latency_bound_s(status: ServiceStatus, share: float) -> float | None:
    """The histogram's bound under which this share of all frames left; None if unknown or beyond the last."""
    totals = list(
        accumulate(map(sum, zip(*(output.latency.counts for output in status.outputs.values()), strict=True)))
    )
    if not totals or not totals[-1]:
        return None
    return (*LATENCY_BOUNDS_S, None)[bisect_left(totals, share * totals[-1])]


def _entry(notice: Gap | Detection | Remark, status: ServiceStatus, health: Health) -> Document:
    """`row` is the PMU that a click on the entry should plot."""
    if isinstance(notice, Remark):
        return {"subject": notice.subject, "message": notice.message, "warning": notice.warning}
    if isinstance(notice, Gap):
        entry = {"subject": notice.source, "slots": notice.slots, "lost": notice.lost, "estimated": notice.estimated}
        if len(status.engine.outputs) > 1:
            entry["output"] = notice.output
        return entry | {"time_s": notice.time_s}
    rows = health.rows_of(Detection(notice.cause, notice.time_s, notice.blocks[:_STATIONS_NAMED], notice.rank))
    return {
        "subject": ", ".join(health.pmus[row].station or health.pmus[row].source for row in rows),
        "others": len(notice.blocks) - len(rows),
        "row": rows[0] if rows else None,
        "time_s": notice.time_s,
        "cause": notice.cause,
        "rank": int(notice.rank),
    }
