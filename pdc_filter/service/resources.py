"""What settings refer to on disk. This reads files, so a reload does it on a thread."""

import errno
import os
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import structlog
from pydantic import TypeAdapter, ValidationError

from c37118 import C37118Error, ConfigFragment, ConfigFrame, FrameError, FrameType, decode_frame
from c37118.aio import Endpoint, Scheme
from c37118.aio.sockets import tls_context
from c37118.cfg3 import component_in_name
from c37118.fragments import ConfigAssembler
from c37118.framing import type_of
from pdc_filter.conditioning.corrections.resolving import resolve
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import layout
from pdc_filter.service import phase_types
from pdc_filter.service.catch_up import Marks
from pdc_filter.service.settings import Settings, SourceSettings
from pdc_filter.service.state import StateFolder
from pdc_filter.service.transports import is_reversed

_PASSING_FAULTS = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG, errno.EIO)  # these must not keep the stream from starting

_log = structlog.get_logger()


@dataclass(frozen=True)
class Resources:
    """Configurations by source name: `given` by a `config_file`, or `remembered` in the state folder, as `cfg3` are.

    Attributes:
        clients: by output name, how far its consumers had got when the archive was last written.
    """

    given: dict[str, ConfigFrame]
    remembered: dict[str, ConfigFrame]
    cfg3: dict[str, ConfigFrame]
    clients: dict[str, Marks]


def check_files(settings: Settings) -> dict[str, ConfigFrame]:
    """Read every file that the settings name, and write nothing. Returns the configurations. Raises PdcFilterError."""
    for key, folder in _folders(settings):
        existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        if not existing.is_dir():
            raise PdcFilterError(f"{key}: {existing} is a file; give a folder")
        if _is_read_only(existing):
            raise PdcFilterError(f"{key}: cannot write in {folder} ({existing} is read-only); choose another")
    if settings.archive:
        with suppress(OSError):  # a disk that fails for now must not keep the stream from starting
            layout.require_usable(settings.archive.folder)
    for output in settings.output:
        _check_tls(f'output "{output.name}"', output.listen, server=True)
    for source in settings.source:
        _check_tls(f'source "{source.name}"', (source.url, *source.twins), server=False)
    return {source.name: _given_config(source, source.config_file) for source in settings.source if source.config_file}


def check_corrections(settings: Settings, given: dict[str, ConfigFrame]) -> list[str]:
    """Try each source's corrections on its configuration, where a file or the state folder has that.

    Raises PdcFilterError if one does not fit. Returns a warning for each source that could not be tried.
    """
    known = _remembered(settings) | given
    warnings = []
    for source in (source for source in settings.source if source.pmu):
        if source.name in known:
            for problem in resolve(source.plan().corrections, known[source.name].config.pmus).problems:
                raise PdcFilterError(f'source "{source.name}": {problem}')
            continue
        for names in (names for table in source.pmu if not table.retype for names in table.swap):
            kinds = {current for name in names for current in (False, True) if _is_named_as(name, current)}
            if len(kinds) > 1:
                cause = f"swap has {' and '.join(names)}, a voltage and a current"
                raise PdcFilterError(f'source "{source.name}": {cause}; swap like with like')
        warnings.append(f"the names in the corrections of {source.name} will be checked when its configuration comes")
    return warnings


def _is_named_as(name: str, is_current: bool) -> bool:
    """Whether a name is plainly that of a phase current, as "IA" is, or of a phase voltage."""
    return component_in_name(name, is_current) is not None and component_in_name(name, not is_current) is None


def gather(settings: Settings) -> Resources:
    """Check the files, make the folders and recall what the state folder holds. Raises PdcFilterError."""
    given = check_files(settings)
    for key, folder in _folders(settings):
        try:
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
        except OSError as error:
            if error.errno not in _PASSING_FAULTS:
                raise PdcFilterError(f"{key}: cannot write in {folder} ({error.strerror}); choose another") from None
            _log.warning(f"cannot write in the {key} for now; the stream goes on", folder=str(folder), cause=str(error))
    derives = any(output.derive for output in settings.output)
    cfg3 = _remembered(settings, phase_types.state_name) if derives else {}
    return Resources(given, _remembered(settings), cfg3, dict(_clients(settings)))


def _clients(settings: Settings) -> Iterator[tuple[str, Marks]]:
    """A file that cannot be read only makes a consumer be sent more than it missed."""
    for output in settings.output:
        if settings.archive and output.catch_up_s:
            path = settings.archive.folder / layout.stream_folder("output", output.name) / layout.CLIENTS
            with suppress(OSError, ValidationError):
                yield output.name, TypeAdapter(Marks).validate_json(path.read_bytes())


def _remembered(settings: Settings, stored_as: Callable[[str], str] = str) -> dict[str, ConfigFrame]:
    remembered = {}
    for source in settings.source if settings.state_folder else ():
        frame = StateFolder(settings.state_folder or Path()).recall(stored_as(source.name))
        if frame and source.url.idcode in (None, frame.idcode):
            remembered[source.name] = frame
    return remembered


def _is_read_only(folder: Path) -> bool:
    """Whether it is so for everyone, since `check` may be run by another user than the filter is."""
    if sys.platform == "win32" or os.access(folder, os.W_OK):
        return False
    return bool(os.statvfs(folder).f_flag & os.ST_RDONLY) or not folder.stat().st_mode & 0o222


def _folders(settings: Settings) -> Iterator[tuple[str, Path]]:
    if settings.state_folder:
        yield "state folder", settings.state_folder
    if settings.journal:
        yield "journal folder", settings.journal.folder
    if settings.archive:
        yield "archive folder", settings.archive.folder


def _check_tls(owner: str, endpoints: tuple[Endpoint, ...], server: bool) -> None:
    for endpoint in endpoints:
        if endpoint.scheme == Scheme.TLS:
            try:
                tls_context(endpoint, server=server != is_reversed(endpoint))
            except C37118Error as error:
                raise PdcFilterError(f"tls of {owner}: {error}") from None


def _given_config(source: SourceSettings, path: Path) -> ConfigFrame:
    place, others = f'config_file of source "{source.name}"', set()
    try:
        for frame in _configs_in(path):
            if source.url.idcode in (None, frame.idcode):
                return frame
            others.add(frame.idcode)
    except OSError as error:
        raise PdcFilterError(f"{place}: cannot read {path} ({error.strerror}); give a capture of the source") from None
    except C37118Error as error:
        raise PdcFilterError(f"{place}: {error}") from None
    found = f"describes IDCODE {min(others)}, not {source.url.idcode}" if others else "has no CFG-2 or CFG-3 frame"
    raise PdcFilterError(f"{place}: {path} {found}; give a capture that has this stream's configuration")


def _configs_in(path: Path) -> Iterator[ConfigFrame]:
    from c37118.capture import CaptureReader

    assemblers: dict[object, ConfigAssembler] = {}
    for stream, _, raw in CaptureReader(path):
        if type_of(raw) in (FrameType.CFG2, FrameType.CFG3):
            with suppress(FrameError):
                frame = decode_frame(raw)
                if isinstance(frame, ConfigFragment):
                    frame = assemblers.setdefault(stream, ConfigAssembler()).add(frame) or frame
                if isinstance(frame, ConfigFrame):
                    yield frame
