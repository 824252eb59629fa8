"""How STTP's inner loops run. Installation compiles them with the estimator's."""

from collections.abc import Callable
from typing import Any

import structlog

from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.native import library
from pdc_filter.recovery.native.calls import Bound
from sttpwire.kernels import interpreted

_log = structlog.get_logger()
_has_warned = False


def bind(function: Callable[..., int], /, *arrays: Any) -> Callable[..., int]:
    """As machine code if there is any, and otherwise as Python, since a stream must not wait for the compiler."""
    global _has_warned
    try:
        if library.is_ready():
            return Bound(function, *arrays)
    except PdcFilterError:
        pass
    if not _has_warned:
        _has_warned = True
        _log.warning("STTP's codec is not compiled, so this connection can carry only a few PMUs; reinstall")
    return interpreted(function, *arrays)
