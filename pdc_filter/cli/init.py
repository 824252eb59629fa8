"""`pdc-filter init`: a settings file from a list of PMUs."""

import tomllib
from pathlib import Path

import click

from pdc_filter.archive.staging import require_writable, staged
from pdc_filter.cli.progress import say, warn
from pdc_filter.errors import PdcFilterError

_MOST_WARNINGS = 10


@click.command("init", short_help="Make a settings file from a list of PMUs.")
@click.argument("inventory", type=click.Path(exists=True, dir_okay=False, path_type=Path), metavar="LIST")
@click.option("-o", "--output", type=click.Path(path_type=Path), metavar="FILE.toml", help="[default: print it]")
@click.option("--sheet", metavar="NAME", help="xlsx: the sheet that has the list.")
def command(inventory: Path, output: Path | None, sheet: str | None) -> None:
    """Make a commented settings file from a CSV or xlsx list of PMUs.

    The list has columns headed name, host, port and idcode, in any order, and may have others. A file that exists is
    never overwritten.
    """
    from pdc_filter.inventory import read_inventory, settings_text
    from pdc_filter.inventory.template import first_with_idcode
    from pdc_filter.service.settings import parse_settings

    if output:
        if output.exists() or output.is_symlink():
            raise PdcFilterError(f"{output} exists, and is not overwritten; remove it, or give another name")
        require_writable([output], [inventory])
    found = read_inventory(inventory, sheet)
    text = settings_text(found.devices)
    parse_settings(tomllib.loads(text))
    warnings = found.warnings + [
        f"rows {first.row} and {device.row} both have IDCODE {device.endpoint.idcode}; `commission` will renumber one"
        for device, first in zip(found.devices, first_with_idcode(found.devices), strict=True)
        if first is not device
    ]
    warn(warnings[:_MOST_WARNINGS])
    warn([f"and {len(warnings) - _MOST_WARNINGS:,} more like those"] if warnings[_MOST_WARNINGS:] else [])
    if output is None:
        click.echo(text.encode(), nl=False)
        return
    with staged(output) as part:
        part.write_text(text, encoding="utf-8")
    say([f"wrote {output}, with {len(found.devices):,} source{'s' * (len(found.devices) > 1)}"], err=True)
