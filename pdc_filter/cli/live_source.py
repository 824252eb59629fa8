"""What the commands that listen to a live source share. Each is one more client of it, and never inline."""

import re
from collections import defaultdict
from pathlib import Path

from c37118 import StreamInfo
from c37118.aio import Endpoint
from c37118.capture import CaptureReader, StreamKey
from c37118.framing import FrameType, type_of
from pdc_filter.archive.frames.configs import ConfigTracker
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.transports import takes_records

START_S = 6.0  # time for a slow device to connect, answer and start, on top of the listening

_URL = re.compile(r"[A-Za-z][A-Za-z+-]+://")
_BARE_ADDRESS = re.compile(r"[^/\\]{2,}:\d+(/\d+)?")  # one letter before the colon would be a drive


def is_live(source: str) -> bool:
    """Whether it is a URL, and not a file. Raises PdcFilterError if it is an address without its scheme."""
    if _URL.match(source):
        return True
    if _BARE_ADDRESS.fullmatch(source) and not Path(source).exists():
        raise PdcFilterError(f"there is no file {source}; write a live source as tcp://HOST:PORT/IDCODE")
    return False


def with_remedy(cause: str, endpoint: Endpoint) -> str:
    """Why nothing came from a source, and what to check if the cause does not say so after a semicolon."""
    if ";" in cause:
        return cause
    if takes_records(endpoint):
        return f"{cause}; check the address, that this port speaks STTP, and whether it needs TLS (sttps://)"
    return f"{cause}; check the address and the IDCODE"


def borrowed_info(path: Path, idcode: int | None) -> StreamInfo:
    """The configuration that --config-from gives. Raises PdcFilterError if the capture has none for the stream."""
    trackers: defaultdict[StreamKey, ConfigTracker] = defaultdict(ConfigTracker)
    for key, _, raw in CaptureReader(path):
        if type_of(raw) != FrameType.DATA and idcode in (None, key.idcode) and (frame := trackers[key].change(raw)):
            return StreamInfo.from_frame(frame)
    wanted = "" if idcode is None else f" for IDCODE {idcode}"
    raise PdcFilterError(f"{path.name} has no configuration frame{wanted}; give --config-from a capture that has")
