"""The options that settle what a table leaves open, for every command that reads one."""

import functools
from collections.abc import Callable
from dataclasses import fields
from typing import Any

import click

from pdc_filter.archive.formats.table.options import (
    ANGLE_UNITS,
    DATE_ORDERS,
    ROLES,
    STATUS_BASES,
    TIME_UNITS,
    TableOptions,
)

__all__ = ["table_options"]

_OPTIONS: dict[str, dict[str, Any]] = {
    "encoding": {"metavar": "NAME", "help": "text encoding, such as cp1252."},
    "separator": {"metavar": "CHAR", "help": "one character, 'tab' or 'space'."},
    "decimal": {"type": click.Choice([".", ","]), "help": "decimal mark."},
    "header_rows": {"type": int, "metavar": "N", "help": "rows above the data, titles included."},
    "sheet": {"metavar": "NAME", "help": "the xlsx sheet to read."},
    "time_column": {"metavar": "COLUMN", "help": "a name, '#3', 'Date+Time', or 'none' to count rows."},
    "time_unit": {"type": click.Choice(TIME_UNITS), "help": "unit of times written as numbers."},
    "date_order": {"type": click.Choice(DATE_ORDERS), "help": "how to read 01/02/2024."},
    "time_zone": {"metavar": "ZONE", "help": "zone of times with no offset.  [default: UTC]"},
    "rate": {"type": float, "metavar": "N", "help": "rows per second."},
    "start": {"metavar": "TIME", "help": "ISO time of second zero, where there are no dates."},
    "terminal_column": {"metavar": "COLUMN", "help": "the column that names each row's terminal, or 'none'."},
    "nominal_hz": {"type": float, "metavar": "HZ", "help": "nominal frequency of the grid."},
    "angle_unit": {"type": click.Choice(ANGLE_UNITS), "help": "unit of angles."},
    "status_base": {"type": click.Choice(STATUS_BASES), "help": "how STAT words are written."},
    "missing": {"multiple": True, "metavar": "TEXT", "help": "a cell content that means no value. Repeatable."},
}
_ROLE_HELP = (
    "Tables: what the columns matching a name, pattern or '#3' hold: [voltage-|current-]magnitude, angle, real "
    f"or imaginary; {', '.join(ROLES[ROLES.index('frequency') :])}. Repeatable."
)


def _split_roles(_context: click.Context, _option: click.Parameter, given: tuple[str, ...]) -> tuple[Any, ...]:
    if any("=" not in text for text in given):
        raise click.BadParameter("write it as COLUMN=ROLE, such as 'Bus*=voltage-angle'")
    return tuple((column, role.strip().lower()) for column, _, role in (text.rpartition("=") for text in given))


def table_options(command: Callable[..., Any]) -> Callable[..., Any]:
    """Add the table options to a click command, which receives them as `table_options: TableOptions`."""

    @functools.wraps(command)
    def gathered(*args: Any, **kwargs: Any) -> Any:
        given = {field.name: kwargs.pop(f"table_{field.name}") for field in fields(TableOptions)}
        return command(*args, table_options=TableOptions(**given), **kwargs)

    decorated: Callable[..., Any] = click.option(
        "--column", "table_roles", multiple=True, metavar="COLUMN=ROLE", callback=_split_roles, help=_ROLE_HELP
    )(gathered)
    for name, settings in reversed(_OPTIONS.items()):
        labelled: dict[str, Any] = {**settings, "help": f"Tables: {settings['help']}"}
        decorated = click.option(f"--{name.replace('_', '-')}", f"table_{name}", **labelled)(decorated)
    return decorated
