"""Finds the subcommand, and turns whatever stops it into one line and an exit status."""

import errno
import importlib
import sys
from collections.abc import Callable

import click

from pdc_filter.errors import PdcFilterError

_COMMANDS = (
    "demo",
    "run",
    "init",
    "commission",
    "check",
    "record",
    "replay",
    "inspect",
    "condition",
    "impute",
    "convert",
    "evaluate",
    "quality",
    "journal",
)
_REMEDIES = {
    errno.ENOSPC: "free some space, or write elsewhere",
    errno.EACCES: "check its permissions, and close any program that has it open",
    errno.ENAMETOOLONG: "give a shorter name",
}


class _LazyGroup(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(_COMMANDS)

    def get_command(self, ctx: click.Context, cmd_name: str) -> click.Command | None:
        if cmd_name not in _COMMANDS:
            return None
        command: click.Command = importlib.import_module(f"{__package__}.{cmd_name}").command
        return command


@click.group(cls=_LazyGroup, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(package_name="pdc-filter")
@click.pass_obj
def _group(on_loaded: Callable[[], None]) -> None:
    """Rebuild lost and flagged synchrophasor data, inline or in files."""
    on_loaded()


def run(arguments: list[str] | None, on_loaded: Callable[[], None]) -> None:
    """Run a command and exit. `on_loaded` is called once its module has been imported."""
    from c37118 import C37118Error  # it brings numpy

    try:
        sys.exit(_group.main(arguments, prog_name="pdc-filter", standalone_mode=False, obj=on_loaded) or 0)
    except click.exceptions.NoArgsIsHelpError as error:
        error.show()
        sys.exit(error.exit_code)
    except click.UsageError as error:
        path = error.ctx.command_path if error.ctx else "pdc-filter"
        _fail(f"{error.format_message().rstrip('.')}; see '{path} --help'", error.exit_code)
    except click.ClickException as error:
        _fail(error.format_message(), error.exit_code)
    except click.Abort:
        raise KeyboardInterrupt from None
    except (PdcFilterError, C37118Error) as error:
        _fail(str(error), 1)
    except OSError as error:
        _fail(_explain(error), 1)


def _explain(error: OSError) -> str:
    cause = error.strerror or str(error)
    cause = f"{error.filename}: {cause}" if error.filename else cause
    return f"{cause}; {_REMEDIES[error.errno]}" if error.errno in _REMEDIES else cause


def _fail(message: str, status: int) -> None:
    """Messages quote text from files and devices, which must not reach the terminal as control codes."""
    line = "".join(c if c.isprintable() else " " if c.isspace() else ascii(c)[1:-1] for c in message)
    click.echo(f"pdc-filter: {line}", err=True)
    sys.exit(status)
