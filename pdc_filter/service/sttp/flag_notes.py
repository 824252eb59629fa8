"""The flags of a slot's values, in a form that the archive can keep beside its C37.118 frame.

STAT marks a block, and not a value. So a frame that had any flag or mark is preceded by a *note*: an extended command
frame with the same time, which every reader of captures passes over. It holds the flags of all the signals, block after
block and in each block's own order, as runs: where each starts, and its flags.
"""

import numpy as np

from c37118 import Command
from c37118.framing import MAX_FRAME_SIZE, MIN_FRAME_SIZE, FrameType, build_frame, idcode_of, split, time_of
from sttpwire.values import Flags

NOT_SENT = 0xFFFF_FFFF  # in place of the flags

_HEAD = int(Command.EXTENDED).to_bytes(2) + b"STTP flags 1"
_WORD = np.dtype(">u4")


def note_for(frame: bytes, flags: Flags) -> bytes | None:
    """None if it would not fit, which takes thousands of runs."""
    starts = np.concatenate([[0], np.flatnonzero(flags[1:] != flags[:-1]) + 1])
    body = _HEAD + np.concatenate([[len(flags)], starts, flags[starts]]).astype(_WORD).tobytes()
    if MIN_FRAME_SIZE + len(body) > MAX_FRAME_SIZE:
        return None
    return build_frame(FrameType.COMMAND, idcode_of(frame), *time_of(frame)[:2], body)


def flags_in(note: bytes, frame: bytes, size: int) -> Flags | None:
    """None unless it is the note of this frame, for this many signals."""
    body = split(note)[1]
    if not body.startswith(_HEAD) or (len(body) - len(_HEAD)) % 8 != 4 or time_of(note)[:2] != time_of(frame)[:2]:
        return None
    words = np.frombuffer(body, _WORD, offset=len(_HEAD)).astype(np.int64)
    starts, flags = words[1:].reshape(2, -1)
    lengths = np.diff(starts, append=size)
    if words[0] != size or lengths.sum() != size or lengths.min() < 0:
        return None
    return np.repeat(flags, lengths).astype(np.uint32)
