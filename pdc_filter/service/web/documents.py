"""The JSON documents: the public status, and the dashboard's overview. Long lists are generators, for pacing."""

import time
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import asdict
from statistics import median_high
from typing import Any

from pdc_filter.conditioning.notices import Detection, Remark
from pdc_filter.conditioning.status import StandIn
from pdc_filter.service.monitor import Histogram, LinkStatus, ServiceStatus, Trouble
from pdc_filter.service.shedding import STEPS
from pdc_filter.service.web.connections import Connections, Row
from pdc_filter.service.web.gaps import GapRow
from pdc_filter.service.web.health import WINDOW_S, Health, Second, State, is_delivering
from pdc_filter.service.web.miswiring import Miswiring
from pdc_filter.service.web.numbers import listed, rounded
from pdc_filter.service.web.recorder import Recorder

Document = dict[str, Any]

STATUS_VERSION = 1
_STATE_NAMES = [state.name.lower() for state in State]
_TALLY_FIELDS = ("slots", "lost", "rebuilt", "late", "estimated", "given_up")
_PROBLEMS_NAMED = 5
_STATIONS_NAMED = 3


def verdict(status: ServiceStatus, health: Health) -> tuple[str, list[str]]:
    """The state (ok, degraded or down) and its reasons. Down means that no output has anything to send."""
    engine = status.engine
    silent = {name for name, source in engine.sources.items() if not is_delivering(source)}
    problems = [f"output {output.name}: {output.problem}" for output in engine.outputs.values() if output.problem]
    if status.archive and status.archive.problem:
        problems.append(f"the archive cannot be written: {status.archive.problem}")
    if status.shed:
        problems.append(f"the filter fell behind, and has shed {', '.join(s.work for s in STEPS[1 : status.shed + 1])}")
    problems += [f"source {name} is not delivering" for name in engine.sources if name in silent]
    unusable = [name for name in health.sources_with_nothing_usable() if name in engine.sources and name not in silent]
    problems += [f"source {name} sends no usable data" for name in unusable]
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
        "archive": status.archive and status.archive._asdict(),
        "behind_s": round(status.behind_s, 3),
        "shed": [step.work for step in STEPS[1 : status.shed + 1]],
        "journal_drops": status.journal_drops,
        "sources": _sources(status),
        "links": map(_link, status.links.values()),
        "outputs": _outputs(status),
        "repairs": (
            {"output": output, "source": source} | {name: getattr(tally, name) for name in _TALLY_FIELDS}
            for output in status.engine.outputs
            for source, tally in list(status.engine.accounts[output].tallies.items())
        ),
        "pmus": _pmus(health),
    }


def overview_document(status: ServiceStatus, health: Health, connections: Connections, recorder: Recorder) -> Document:
    estimated: Counter[str] = Counter()  # by source: a block that several outputs carry counts once
    given_up: Counter[str] = Counter()
    for output in status.engine.accounts.values():
        estimated |= Counter({source: tally.estimated for source, tally in output.tallies.items()})
        given_up |= Counter({source: tally.given_up for source, tally in output.tallies.items()})
    seconds = zip(*health.timeline, strict=True) if health.timeline else [()] * len(Second._fields)
    return {
        **_summary(status, health),
        "time_s": time.time(),
        "data_time_s": _data_time_s(status),
        "window_s": WINDOW_S,
        "sources": len(status.engine.sources),
        "clients": sum(output.clients for output in status.outputs.values()),
        "estimated": estimated.total(),
        "given_up": given_up.total(),
        "latency_p99_s": _all_latencies(status).bound_s(0.99),
        **{f"second_{name}": column for name, column in zip(Second._fields, seconds, strict=True)},
        "pmus": _pmus(health),
        "strips": health.strips(),
        "connections": map(_connection, connections.rows(status, health, recorder.warnings)),
        "gaps": (_gap(row, status, health) for row in recorder.gaps.rows(status.engine)),
        "log": (
            {"kind": kind, "noticed_s": noticed_s} | _entry(notice, health)
            for kind, entries in recorder.log.items()
            for noticed_s, notice in list(entries)
        ),
    }


def miswiring(watch: Miswiring, health: Health) -> Document:
    """For both documents."""
    rows = [(row, finding) for key, found in watch.found.items() for row in health.rows_of([key]) for finding in found]
    return {
        "miswiring": (
            health.pmus[row]._asdict() | {"row": row, "kind": finding.kind, "message": finding.message}
            for row, finding in rows
        )
    }


def _summary(status: ServiceStatus, health: Health) -> Document:
    state, problems = verdict(status, health)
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
    for row, (pmu, state, usable_in, usable_out, error) in enumerate(zip(*columns, strict=True)):
        yield pmu._asdict() | {
            "state": _STATE_NAMES[state],
            "availability_in_percent": usable_in,
            "availability_out_percent": usable_out,
            "prediction_error_percent": error,
            "stand_in": _stand_in(health.stand_ins.get(row), health),
        }


def _connection(row: Row) -> Document:
    figures = {"delay_s": rounded(row.delay_s, 6), "loss_percent": rounded(row.loss_percent, 4)}
    return row._asdict() | figures | {"since_s": round(row.since_s, 1), "last_error": _trouble(row.last_error)}


def _data_time_s(status: ServiceStatus) -> float | None:
    """The median of the newest timestamps, which one wild clock cannot move. Silent sources count only if all are."""
    sources = status.engine.sources.values()
    live = [source for source in sources if is_delivering(source)] or sources
    times_s = [source.newest_time_s for source in live if source.newest_time_s is not None]
    return median_high(times_s) if times_s else None


def _all_latencies(status: ServiceStatus) -> Histogram:
    counts = (output.latency.counts for output in status.outputs.values())
    return Histogram([sum(bucket) for bucket in zip(*counts, strict=True)])


def _gap(row: GapRow, status: ServiceStatus, health: Health) -> Document:
    gap = row.gap
    return _stations(row.blocks, health) | {
        "output": gap.output if len(status.engine.outputs) > 1 else None,
        "time_s": gap.time_s,
        "slots": gap.slots,
        "length_s": round(gap.length_s, 4),
        "cause": gap.cause,
        "estimated": gap.estimated,
        "ended_s": row.ended_s,
        "is_serious": row.is_serious,
        "stand_in_percent": row.stand_in and rounded(row.stand_in.bound_tve, 4),
    }


def _stand_in(stand_in: StandIn | None, health: Health) -> Document | None:
    if stand_in is None:
        return None
    return {"bound_percent": rounded(stand_in.bound_tve, 4), "witnesses": health.names_of(stand_in.witnesses)}


def _entry(notice: Detection | Remark, health: Health) -> Document:
    if isinstance(notice, Remark):
        return {"subject": notice.subject, "message": notice.message, "warning": notice.warning}
    return {"time_s": notice.time_s, "cause": notice.cause, **_stations(notice.blocks, health)}


def _stations(blocks: Sequence[tuple[str, int]], health: Health) -> Document:
    """Names the first few of these (source, block). `row` is the PMU that a click should plot."""
    named = blocks[:_STATIONS_NAMED]
    rows = health.rows_of(named)
    return {"stations": health.names_of(named), "pmus": len(blocks), "row": rows[0] if rows else None}
