"""The state folder: each source's last configuration, so that a source that is down keeps its place in an output."""

import hashlib
import json
import os
import re
import stat
import threading
from pathlib import Path

import structlog

from c37118 import ConfigFrame, FrameType, Replies, StreamInfo
from c37118.config_codec import decode_configuration, encode_configuration
from pdc_filter.service.sttp.devices import origins_of, with_origins

FORMAT = "pdc-filter-source-state"
VERSION = 1

_STOP_WAIT_S = 3.0
_RETRY_S = 2.0
_MAX_FILE_BYTES = 16 << 20  # far above the largest fragmented CFG-3

_log = structlog.get_logger()


class StateFolder:
    """A file per source, replaced atomically by a thread that writes only the newest configuration of each."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._pending: dict[str, ConfigFrame] = {}
        self._failing = False
        self._wake, self._stopping = threading.Event(), False
        self._thread = threading.Thread(target=self._work, name="state", daemon=True)

    def start(self) -> None:
        self._thread.start()

    def stop(self) -> None:
        """Write what is pending. This blocks, but not for ever if the disk hangs."""
        self._stopping = True
        self._wake.set()
        self._thread.join(_STOP_WAIT_S)
        if self._thread.is_alive():
            _log.error("the state folder's disk has stalled, so it may lack the newest configurations")

    def remember(self, source: str, frame: ConfigFrame) -> None:
        self._pending[source] = frame
        self._wake.set()

    def recall(self, source: str) -> ConfigFrame | None:
        """None if nothing usable is stored. The source will send its configuration anyway, so that is no error."""
        path = self._file(source)
        try:
            if not stat.S_ISREG(path.stat().st_mode):  # opening a pipe would wait for ever
                raise ValueError("it is not a plain file")
            with path.open("rb") as file:
                return _decode(file.read(_MAX_FILE_BYTES))
        except FileNotFoundError:
            return None
        except Exception as error:  # whatever the file holds, it must not stop every start
            _log.warning("ignoring an unreadable state file", source=source, file=str(path), cause=str(error)[:200])
            return None

    def _file(self, source: str) -> Path:
        """The hash parts names that differ only in case or punctuation."""
        slug = re.sub(r"[^A-Za-z0-9]+", "-", source)[:40]
        return self._path / f"source-{slug}-{hashlib.sha256(source.encode()).hexdigest()[:8]}.json"

    def _work(self) -> None:
        while not self._stopping:
            self._wake.wait(_RETRY_S if self._pending else None)
            self._wake.clear()
            self._write_pending()
        self._write_pending()

    def _write_pending(self) -> None:
        """What the disk refuses stays pending, unless a newer configuration has come meanwhile."""
        failed = False
        for source in list(self._pending):
            frame = self._pending.pop(source)
            try:
                self._write(self._file(source), _encode(source, frame))
            except (OSError, ValueError) as error:
                if not (self._failing or failed):
                    _log.error("cannot write to the state folder", source=source, cause=str(error))
                if isinstance(error, OSError):
                    self._pending.setdefault(source, frame)
                failed = True
        self._failing = failed

    def _write(self, path: Path, content: bytes) -> None:
        self._path.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(".partial")
        partial.unlink(missing_ok=True)
        with partial.open("wb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)


def _encode(source: str, frame: ConfigFrame) -> bytes:
    """The body alone is kept, since a CFG-3 may be too large for one frame."""
    state: dict[str, object] = {
        "format": FORMAT,
        "version": VERSION,
        "source": source,
        "idcode": frame.idcode,
        "frame_type": frame.frame_type.name,
        "frame_version": frame.version,
        "body": encode_configuration(frame.config, extended=frame.frame_type == FrameType.CFG3).hex(),
    }
    if origins := origins_of(frame.config):
        state["sttp"] = origins
    return json.dumps(state, indent=1).encode() + b"\n"


def _decode(content: bytes) -> ConfigFrame:
    """Raises unless it is a configuration that a source could have sent, and that can be sent on."""
    state = json.loads(content)
    if (state["format"], state["version"]) != (FORMAT, VERSION):
        raise ValueError(f"it has format version {state['version']}, and this release reads {VERSION}")
    frame_type, idcode, version = FrameType[state["frame_type"]], state["idcode"], state["frame_version"]
    if frame_type not in (FrameType.CFG2, FrameType.CFG3) or version not in (1, 2) or not isinstance(idcode, int):
        raise ValueError("its frame type, version or IDCODE is not that of a configuration")
    config = decode_configuration(bytes.fromhex(state["body"]), extended=frame_type == FrameType.CFG3)
    if "sttp" in state:
        config = with_origins(config, state["sttp"])
    if not config.fits:
        raise ValueError(f"it describes data frames of {config.data_frame_size} bytes, which cannot exist")
    frame = ConfigFrame(idcode=idcode, version=int(version), frame_type=frame_type, config=config)
    Replies(StreamInfo.from_frame(frame))
    return frame
