"""The `pdc-filter` command. Each subcommand is a module here that defines `command`, loaded when it is used."""

import importlib
import os
import sys

import click

from pdc_filter.errors import PdcFilterError

_COMMANDS = ("demo", "run", "check", "replay", "inspect", "condition", "impute", "convert", "evaluate", "journal")
_INTERRUPTED = 130


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__name__}.{cmd_name}").command
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="pdc-filter")
def _group() -> None:
    """Rebuild lost and flagged synchrophasor data, inline or in files."""


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit. A user's mistake prints one line, and no traceback."""
    # The matrices are small, so BLAS threads would only spin against the event loop. numpy reads these on import.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    from c37118 import C37118Error

    try:
        sys.exit(_group.main(arguments, prog_name="pdc-filter", standalone_mode=False) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "pdc-filter"
        _fail(f"{error.format_message().rstrip('.')}; see '{path} --help'", error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        _fail("interrupted", _INTERRUPTED)
    except (PdcFilterError, C37118Error) as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(f"{error.filename}: {error.strerror}" if error.filename else str(error), 1)


def _fail(message: str, status: int) -> None:
    """Messages quote text from files and devices, which must not reach the terminal as control codes."""
    line = "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in message)
    click.echo(f"pdc-filter: {line}", err=True)
    sys.exit(status)
