"""`pdc-filter check`: validate a settings file, and say what it would do."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import click

from pdc_filter.cli.progress import say, warn
from pdc_filter.conditioning.plan import DEFAULT_WAITS
from pdc_filter.errors import PdcFilterError

if TYPE_CHECKING:
    from pdc_filter.service.settings import OutputSettings, Settings


@click.command()
@click.argument("file", type=click.Path(exists=True, dir_okay=False, path_type=Path), metavar="FILE.toml")
def command(file: Path) -> None:
    """Check a settings file, and the files that it names.

    It opens no socket and writes nothing, so it is safe beside a running filter.
    """
    from pdc_filter.service.resources import check_files
    from pdc_filter.service.settings import load_settings

    settings = load_settings(file)
    try:
        check_files(settings)
    except PdcFilterError as error:
        raise PdcFilterError(f"{file}: {error}") from None
    say(["The settings are valid.", *_describe(settings)])
    warn(_cautions(settings))


def _describe(settings: "Settings") -> Iterator[str]:
    for source in settings.source:
        yield f"source {source.name}: " + ", or its twin ".join(map(str, source.links.values()))
    for output in settings.output:
        role = "mirrors" if output.plan().mirrors else "concentrates"
        addresses = " and ".join(map(str, output.listen))
        sources = ", ".join(output.sources)
        yield f"output {output.name}: {role} {sources} on {addresses}; waits {_wait(output, settings)}"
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
    if settings.http:
        yield "dashboard: {} port {}".format(*settings.http)


def _wait(output: "OutputSettings", settings: "Settings") -> str:
    if output.wait_ms is not None:
        return f"{output.wait_ms:g} ms"
    sources = [source for source in settings.source if source.name in output.sources]
    ordered = {endpoint.ordered for source in sources for endpoint in source.links.values()}
    if ordered == {True} and sum(len(source.links) for source in sources) == 1:
        return "for as long as its source is connected"
    return " and ".join(text for kind, text in DEFAULT_WAITS.items() if kind in ordered)


def _cautions(settings: "Settings") -> Iterator[str]:
    """What is valid, and often not what was meant."""
    from pdc_filter.service.settings.values import is_loopback

    for output in settings.output:
        for endpoint in output.listen:
            guarded = output.allow or endpoint.allow or endpoint.ca or is_loopback(endpoint.host)
            if not guarded and endpoint.scheme != "udp-push":
                yield f"anyone who can reach {endpoint} gets its data; list the consumers with allow"
        if len(output.sources) > 1 and not settings.state_folder:
            yield f"the layout of {output.name} will depend on which sources are up at start; set state_folder"
    for source in settings.source:
        if all(source.name not in output.sources for output in settings.output):
            yield f"no output carries {source.name}, so it only informs the estimates of other sources"
