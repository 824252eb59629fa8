"""`pdc-filter run`: the live filter, from flags or from a settings file."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pdc_filter.cli.method_help import describe_methods
from pdc_filter.conditioning.plan import (
    DEFAULT_WAITS,
    FILTER_DELAY_FRAMES,
    FULL_SCALE_A,
    FULL_SCALE_V,
    LEAST_MAX_DELAY_MS,
    MAX_DELAY_MS,
    MAX_GAP_S,
)
from pdc_filter.recovery.model import METHODS

if TYPE_CHECKING:
    from pdc_filter.service.settings import Settings

_FOLDER = click.Path(file_okay=False, path_type=Path)
_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
_KEYS = {  # each flag's parameter has the name of its key in the settings file
    "source": ("pass_codes", "config_file"),
    "output": (
        "listen",
        "idcode",
        "wait_ms",
        "max_delay_ms",
        "forward_late",
        "estimate_code",
        "catch_up_s",
        "allow",
        "pmus",
        "rate",
        "anti_alias",
        "format",
        "coordinates",
        "channels",
        "full_scale",
        "bounds",
        "derive",
        "mark_corrections",
    ),
    "repair": (
        "method",
        "max_gap_s",
        "max_outage_s",
        "max_tve",
        "replace_suspect",
        "groups",
        "rows",
        "window",
        "single_channel",
    ),
    "journal": ("folder", "max_mb"),
    "top": ("http", "state_folder", "max_channels"),
}


@click.command()
@click.option("--config", type=_FILE, metavar="FILE.toml", help="Take the settings from a file; SIGHUP reloads it.")
@click.option("--watch", is_flag=True, help="Also reload the file whenever it is saved, as Windows needs.")
@click.option(
    "--source", "sources", multiple=True, metavar="URL", help="tcp://HOST:PORT/IDCODE; repeat to concentrate."
)
@click.option("--listen", multiple=True, metavar="URL", help="Where consumers connect: tcp://HOST:PORT; may repeat.")
@click.option("--idcode", type=int, metavar="N", help="The output's IDCODE.  [default: the first source's]")
@click.option("--pmus", multiple=True, metavar="ID,ID,...", help="Carry only these PMUs.")
@click.option(
    "--channels", multiple=True, metavar="NAME,...", help="Carry only these, as in VA, 'I*', voltages or 7:IA."
)
@click.option("--rate", type=int, metavar="N", help="Frames per second.  [default: what serves the most PMUs]")
@click.option(
    "--anti-alias", is_flag=True, help=f"Filter down to --rate, at a delay of {FILTER_DELAY_FRAMES} of its frames."
)
@click.option(
    "--format",
    type=click.Choice(["float", "integer"], case_sensitive=False),
    help="Of phasors, frequencies and analogs.  [default: each PMU's own]",
)
@click.option(
    "--coordinates",
    type=click.Choice(["polar", "rectangular"], case_sensitive=False),
    help="Of phasors.  [default: each PMU's own]",
)
@click.option(
    "--full-scale",
    multiple=True,
    metavar="NAME=VALUE",
    help=f"The most that an integer must hold.  [default: voltages={FULL_SCALE_V:g}, currents={FULL_SCALE_A:g}]",
)
@click.option(
    "--derive", multiple=True, metavar="WHAT,...", help="Add channels: positive, negative or zero sequence, or power."
)
@click.option("--mark-corrections", is_flag=True, help="Set STAT bit 9 on blocks with derived values too.")
@click.option("--bounds", is_flag=True, help="Add an analog to each PMU: the 95% error bound, in percent TVE.")
@click.option(
    "--wait-ms",
    type=float,
    metavar="MS",
    help=f"How long past its expected arrival a frame is awaited.  [default: {', '.join(DEFAULT_WAITS.values())}]",
)
@click.option(
    "--max-delay-ms",
    type=float,
    metavar="MS",
    help="How far a source may steadily lag the quickest, and still be awaited.  "
    f"[default: {MAX_DELAY_MS:g}, or with --wait-ms the larger of that and {LEAST_MAX_DELAY_MS:g}]",
)
@click.option("--max-gap", "max_gap_s", type=float, metavar="SECONDS", help=f"Longest fill.  [default: {MAX_GAP_S:g}]")
@click.option(
    "--max-outage",
    "max_outage_s",
    type=float,
    metavar="SECONDS",
    help="Stand in for a lost PMU for this long, while its bound is within --max-tve.  [default: off]",
)
@click.option("--max-tve", type=float, metavar="PERCENT", help="Stop filling when the 95% error bound passes this.")
@click.option("--method", type=click.Choice(METHODS), help=f"{describe_methods(METHODS)}  [default: {METHODS[0]}]")
@click.option("--rows", type=int, metavar="L", help="Rows of the matrix, for paper and hankel.")
@click.option("--window", type=int, metavar="T", help="Slots of history, for paper and hankel.")
@click.option("--single-channel", is_flag=True, help="A matrix per channel, for paper and hankel.")
@click.option("--group", "groups", multiple=True, metavar="ID,ID,...", help="Model these PMUs together; may repeat.")
@click.option("--replace-suspect", is_flag=True, help="Replace detected bad data too, instead of only reporting it.")
@click.option(
    "--pass-code", "pass_codes", multiple=True, metavar="BITS", help="Pass blocks with these STAT bits 15-14."
)
@click.option("--estimate-code", metavar="BITS", help="STAT bits 15-14 of an estimate.  [default: 00]")
@click.option("--forward-late", is_flag=True, help="Send a measurement even after its substitute has left.")
@click.option("--config-from", "config_file", type=_FILE, metavar="CAPTURE", help="For a source that sends no CFG-2.")
@click.option("--allow", multiple=True, metavar="NETWORK", help="Admit only these client addresses; may repeat.")
@click.option("--max-channels", type=int, metavar="N", help="Ignore a source that would take the total past this.")
@click.option("--state-folder", type=_FOLDER, metavar="FOLDER", help="Remember each source's configuration here.")
@click.option("--journal", "folder", type=_FOLDER, metavar="FOLDER", help="Record every substitution here.")
@click.option("--journal-mb", "max_mb", type=float, metavar="MB", help="The journal's size cap.  [default: 1024]")
@click.option(
    "--archive", "archive_folder", type=_FOLDER, metavar="FOLDER", help="Keep the sources and the output here."
)
@click.option("--keep-days", type=float, metavar="DAYS", help="The archive's age limit.  [default: 30]")
@click.option("--max-gb", type=float, metavar="GB", help="The archive's size limit.  [default: 100]")
@click.option(
    "--catch-up", "catch_up_s", type=float, metavar="SECONDS", help="Send a client up to this much that it missed."
)
@click.option("--http", metavar="HOST:PORT", help="Serve the dashboard, /metrics and /healthz.")
@click.option("--log-format", type=click.Choice(["console", "json"]), help="[default: console]")
@click.option("--log-level", type=click.Choice(["debug", "info", "warning", "error"]), help="[default: info]")
def command(config: Path | None, watch: bool, log_format: str | None, log_level: str | None, **flags: Any) -> None:
    """Filter live streams, from PMUs to their consumers.

    \b
    pdc-filter run --source tcp://192.0.2.10:4712/1 --listen tcp://127.0.0.1:4712
    pdc-filter run --config settings.toml

    A URL starts with tcp, tls, udp, tcp+udp, udp-push, sttp or sttps. The log goes to standard error. Ctrl-C or SIGTERM
    stops the filter and prints a summary.
    """
    given = {name: value for name, value in flags.items() if value is not None and value is not False and value != ()}
    _require_one_way(config, watch, given)
    from pdc_filter.service.process import serve
    from pdc_filter.service.reporting import summary

    log = {key: value for key, value in (("format", log_format), ("level", log_level)) if value}
    reread = partial(_from_file, config, log) if config else None
    status = serve(reread() if reread else _from_flags(given, log), reread, config if watch else None)
    click.echo(summary(status))


def _require_one_way(config: Path | None, watch: bool, given: dict[str, Any]) -> None:
    if config and given:
        flag = next(option.opts[0] for option in command.params if option.name in given)
        raise click.UsageError(f"{flag} cannot be combined with --config; put that setting in the file")
    if watch and not config:
        raise click.UsageError("--watch needs --config FILE.toml")
    if not config and not ("sources" in given and "listen" in given):
        raise click.UsageError("give --source tcp://HOST:PORT/IDCODE and --listen tcp://HOST:PORT, or --config FILE")


def _from_file(path: Path, log: dict[str, str]) -> "Settings":
    from pdc_filter.service.settings import load_settings

    settings = load_settings(path)
    return settings.model_copy(update={"log": settings.log.model_copy(update=log)})


def _from_flags(given: dict[str, Any], log: dict[str, str]) -> "Settings":
    from pdc_filter.service.settings import parse_settings

    given["groups"] = [group.split(",") for group in given.get("groups", ())]
    for name in given.keys() & {"allow", "pass_codes", "pmus", "channels", "full_scale", "derive"}:
        given[name] = ",".join(given[name]).split(",")
    if "full_scale" in given:
        given["full_scale"] = dict(map(_name_and_value, given["full_scale"]))
    tables = {table: {key: given[key] for key in keys if key in given} for table, keys in _KEYS.items()}
    document = tables.pop("top") | {name: table for name, table in tables.items() if table}
    document["source"] = [{"url": url, **tables["source"]} for url in given["sources"]]
    if "max_mb" in given and "folder" not in given:
        raise click.UsageError("--journal-mb needs --journal FOLDER")
    limits: dict[str, Any] = {key: given[key] for key in ("keep_days", "max_gb") if key in given}
    if "archive_folder" in given:
        document["archive"] = {"folder": given["archive_folder"], **limits}
        document["output"]["archive"] = True
    elif limits:
        raise click.UsageError("--keep-days and --max-gb need --archive FOLDER")
    return parse_settings(document | {"log": log}, flags=True)


def _name_and_value(text: str) -> tuple[str, str]:
    name, equals, value = text.rpartition("=")
    if not equals:
        raise click.UsageError(f"--full-scale takes NAME=VALUE, as in voltages=300000, not {text!r}")
    return name, value
