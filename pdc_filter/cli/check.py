"""`pdc-filter check`: validate a settings file, and say what it would do."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pdc_filter.cli.progress import say, warn
from pdc_filter.conditioning.plan import DEFAULT_WAITS, FILTER_DELAY_FRAMES, FULL_SCALE_A, FULL_SCALE_V
from pdc_filter.errors import PdcFilterError

if TYPE_CHECKING:
    from c37118.aio import Endpoint
    from pdc_filter.service.settings import OutputSettings, Settings


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path), metavar="FILE.toml")
def command(file: Path) -> None:
    """Check a settings file, and the files that it names.

    It opens no socket and writes nothing, so it is safe beside a running filter.
    """
    from pdc_filter.service.resources import check_corrections, check_files
    from pdc_filter.service.settings import load_settings

    settings = load_settings(file)
    try:
        unchecked = check_corrections(settings, check_files(settings))
    except PdcFilterError as error:
        raise PdcFilterError(f"{file}: {error}") from None
    say(["The settings are valid.", *_describe(settings)])
    warn([*_cautions(settings), *unchecked])


def _describe(settings: "Settings") -> Iterator[str]:
    for source in settings.source:
        yield f"source {source.name}: " + ", or its twin ".join(map(str, source.links.values()))
        yield from (
            f"  corrects {table.plan().subject}: {', '.join(table.steps()) or 'nothing'}" for table in source.pmu
        )
    for output in settings.output:
        role = "mirrors" if output.plan().mirrors else "concentrates"
        addresses = " and ".join(map(str, output.listen))
        sources = ", ".join(output.sources)
        yield f"output {output.name}: {role} {sources} on {addresses}; waits {_wait(output, settings)}"
        if len(_links(output, settings)) > 1:
            yield f"  longest delay: {1000 * output.plan().longest_delay_s:g} ms behind its quickest source"
        yield from (f"  {line}" for line in _content(output))
    repair = settings.repair
    limit = "" if repair.max_tve is None else f" or {repair.max_tve:g}% TVE"
    suspects = "replaced" if repair.replace_suspect else "only reported"
    yield f"repair: {repair.method}, for up to {repair.max_gap_s:g} s{limit}; suspect data is {suspects}"
    if repair.max_outage_s > repair.max_gap_s:
        yield f"outages: a lost PMU is stood in for, for up to {repair.max_outage_s:g} s"
    if settings.state_folder:
        yield f"state folder: {settings.state_folder}"
    if settings.journal:
        yield f"journal: {settings.journal.folder}, up to {settings.journal.max_mb:g} MB"
    if archive := settings.archive:
        outputs = "".join(f", and {output.name}" for output in settings.output if output.is_archived)
        limits = f"for {archive.keep_days:g} days or up to {archive.max_gb:g} GB"
        yield f"archive: {archive.folder}, {limits}; it keeps every source{outputs}"
    if settings.http:
        yield "dashboard: {} port {}".format(*settings.http)


def _content(output: "OutputSettings") -> Iterator[str]:
    """How what an output's clients get differs from what its sources send."""
    if output.catch_up_s:
        yield f"a client that was away catches up on at most {output.catch_up_s:g} s"
    if output.pmus:
        yield f"PMUs: {', '.join(map(str, output.pmus))}"
    if output.derive:
        yield f"derives: {', '.join(output.derive)}"
    if output.mark_corrections:
        yield "STAT bit 9 also marks corrected and derived blocks"
    if output.channels:
        yield f"channels: {', '.join(output.channels)}, with FREQ and DFREQ"
    if output.format or output.coordinates:
        yield f"format: {', '.join(filter(None, (output.format, output.coordinates)))}"
    if output.format == "integer":
        given = "".join(f"{name} = {value:.10g}, " for name, value in (output.full_scale or {}).items())
        yield f"full scale: {given}{'otherwise ' * bool(given)}{FULL_SCALE_V:g} V and {FULL_SCALE_A:g} A for floats"
    if output.rate:
        yield f"rate: {_rate(output.rate, output.anti_alias)}"
    if output.bounds:
        unit = "hundredths of a percent" if output.format == "integer" else "percent"
        yield f"bounds: one more analog for each PMU, in {unit} TVE"


def _rate(rate: int, anti_alias: bool) -> str:
    text = f"{rate} frames/s" if rate > 0 else f"a frame every {-rate} s"
    if not anti_alias:
        return f"{text}, by dropping frames"
    period_ms = 1000 / rate if rate > 0 else -1000 * rate
    return f"{text}, through an anti-alias filter that delays each by {FILTER_DELAY_FRAMES * period_ms:.0f} ms"


def _links(output: "OutputSettings", settings: "Settings") -> list["Endpoint"]:
    sources = [source for source in settings.source if source.name in output.sources]
    return [endpoint for source in sources for endpoint in source.links.values()]


def _wait(output: "OutputSettings", settings: "Settings") -> str:
    if output.wait_ms is not None:
        return f"{output.wait_ms:g} ms"
    links = _links(output, settings)
    ordered = {endpoint.ordered for endpoint in links}
    if ordered == {True} and len(links) == 1:
        return "for as long as its source is connected"
    return " and ".join(text for kind, text in DEFAULT_WAITS.items() if kind in ordered)


def _cautions(settings: "Settings") -> Iterator[str]:
    """What is valid, and often not what was meant."""
    from pdc_filter.service.settings.values import is_loopback
    from pdc_filter.service.transports import is_reversed

    tables = [table for source in settings.source for table in source.pmu if table.new_idcode]
    renumbered = {table.idcode: table.new_idcode for table in tables}
    if caution := settings.repair.caution:
        yield caution
    for output in settings.output:
        for idcode in (renumbered.keys() & set(output.pmus or ())) - set(renumbered.values()):
            yield f"pmus of {output.name} has {idcode}, which becomes {renumbered[idcode]}; pmus takes the new IDCODEs"
        for endpoint in output.listen:
            guarded = output.allow or endpoint.allow or endpoint.ca or is_loopback(endpoint.host)
            if not guarded and endpoint.scheme != "udp-push" and not is_reversed(endpoint):
                yield f"anyone who can reach {endpoint} gets its data; list the consumers with allow"
        if output.anti_alias and not (output.bounds or output.estimate_code):
            yield f"{output.name} sets STAT bit 9 on all it filters, so estimates do not stand out; set bounds = true"
        if output.mark_corrections and not (output.bounds or output.estimate_code):
            yield f"{output.name} sets STAT bit 9 on all it corrects, so estimates do not stand out; set bounds = true"
        if len(output.sources) > 1 and not settings.state_folder:
            yield f"the layout of {output.name} will depend on which sources are up at start; set state_folder"
    for source in settings.source:
        if all(source.name not in output.sources for output in settings.output):
            yield f"no output carries {source.name}, so it only informs the estimates of other sources"
