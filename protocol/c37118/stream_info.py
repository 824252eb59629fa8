"""All that a source says about its stream, apart from the data."""

from dataclasses import dataclass, replace
from typing import Self

from c37118.cfg3 import made_for_cfg3
from c37118.config import Configuration
from c37118.frames import ConfigFrame
from c37118.framing import FrameType


@dataclass(frozen=True)
class StreamInfo:
    """What a client learns and a server tells. A relay passes it from one to the other.

    Attributes:
        idcode: the stream's IDCODE.
        config: the layout of the data frames, from CFG-2, or from CFG-3 if the source gave nothing else.
        version: the version nibble of the source's frames.
        header, cfg1, cfg3: the source's own, or None if it has not given them. A server then makes them from `config`.
    """

    idcode: int
    config: Configuration
    version: int = 1
    header: str | None = None
    cfg1: Configuration | None = None
    cfg3: Configuration | None = None

    @classmethod
    def from_frame(cls, frame: ConfigFrame) -> Self:
        """The stream that a configuration frame describes."""
        cfg1, cfg3 = (frame.config if frame.frame_type == form else None for form in (FrameType.CFG1, FrameType.CFG3))
        return cls(frame.idcode, frame.config, frame.version, cfg1=cfg1, cfg3=cfg3)

    def config_as(self, frame_type: FrameType) -> Configuration:
        """What to put in a CFG-1, CFG-2 or CFG-3 of this stream."""
        if frame_type == FrameType.CFG3:
            return self.cfg3 or replace(self.config, pmus=tuple(map(made_for_cfg3, self.config.pmus)))
        return self.cfg1 if frame_type == FrameType.CFG1 and self.cfg1 else self.config
