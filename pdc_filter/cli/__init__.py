"""The `pdc-filter` command. Each subcommand is a module here that defines `command`, loaded when it is used.

This module imports nothing slow, so that Ctrl-C is in hand from the start.
"""

import gc
import io
import os
import signal
import sys

_INTERRUPTED, _INTERRUPTED_LINE = 130, "pdc-filter: interrupted\n"


def main(arguments: list[str] | None = None) -> None:
    """Run the command line and exit. A user's mistake prints one line, and no traceback."""
    # The matrices are small, so BLAS threads would only spin against the event loop. numpy reads these on import.
    for variable in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(variable, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a redirection on Windows has a code page, which lacks most letters
        sys.stdout.reconfigure(errors="backslashreplace")
    if arguments is None:  # the process is the command's own
        _begin_loading()
    try:
        from pdc_filter.cli.group import run

        run(arguments, _end_loading if arguments is None else lambda: None)
    except KeyboardInterrupt:
        sys.stderr.write(_INTERRUPTED_LINE)
        sys.exit(_INTERRUPTED)


def _begin_loading() -> None:
    """Imports leave little garbage to collect. They may also swallow a KeyboardInterrupt, or raise another error."""
    gc.disable()
    if signal.getsignal(signal.SIGINT) is signal.default_int_handler:
        signal.signal(signal.SIGINT, _exit_at_once)
    if sys.platform != "win32" and sys.argv[1:2] == ["run"]:  # an early reload waits for the service, which unblocks it
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])


def _end_loading() -> None:
    gc.freeze()
    gc.enable()
    if signal.getsignal(signal.SIGINT) is _exit_at_once:
        signal.signal(signal.SIGINT, signal.default_int_handler)


def _exit_at_once(_signal: int, _frame: object) -> None:
    os.write(2, _INTERRUPTED_LINE.encode())
    os._exit(_INTERRUPTED)
