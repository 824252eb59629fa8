"""Builds a `StreamInfo` from a source's header and configuration frames, in whatever order they come."""

from dataclasses import replace
from enum import Enum, auto

from c37118.config import Configuration
from c37118.config_codec import encode_configuration
from c37118.errors import FrameError
from c37118.fragments import ConfigAssembler
from c37118.frames import ConfigFragment, ConfigFrame, HeaderFrame, decode_frame
from c37118.framing import CRC_SIZE, MAX_FRAME_SIZE, PREFIX_SIZE, FrameType, idcode_of, type_of
from c37118.stream_info import StreamInfo


class News(Enum):
    NONE = auto()
    DETAIL = auto()  # a header, a CFG-1, or a CFG-3 that agrees with the layout in use
    LAYOUT = auto()  # a configuration to decode by, new or repeated
    CONFLICT = auto()  # a CFG-3 that contradicts the CFG-2


class Learner:
    """`info.config` stays the same object for as long as the source repeats it, so that `is` detects a change."""

    def __init__(self, info: StreamInfo | None) -> None:
        self.info = info
        self._header = info.header if info else None
        self._assembler = ConfigAssembler()
        self._last_cfg2 = (0, b"")

    def take(self, raw: bytes, *, asking: bool, spontaneous: bool) -> News:
        """Learn from a frame. Raises FrameError if it is malformed.

        While `asking` for CFG-2, a source may answer in another form: with CFG-3 because CFG-2 is too small, or, like
        pyPMU, with CFG-1 by mistake. A CFG-1 never overrules a proper configuration.
        """
        content = idcode_of(raw), raw[PREFIX_SIZE:-CRC_SIZE]
        if type_of(raw) == FrameType.CFG2 and content == self._last_cfg2:  # decoding a large one would stall the data
            return News.LAYOUT
        frame = decode_frame(raw)
        if isinstance(frame, HeaderFrame):
            return self._take_header(frame.text)
        whole = self._assembler.add(frame) if isinstance(frame, ConfigFragment) else frame
        if not isinstance(whole, ConfigFrame):
            return News.NONE
        cfg1_decides = asking and (self.info is None or self.info.cfg1 is self.info.config)
        if whole.frame_type == FrameType.CFG1 and not cfg1_decides:
            if self.info and self.info.cfg1 is self.info.config:
                return News.NONE
            self.info = self.info and replace(self.info, cfg1=whole.config)
            return News.DETAIL
        if whole.config.data_frame_size > MAX_FRAME_SIZE:
            raise FrameError(f"it describes data frames of {whole.config.data_frame_size} bytes, which cannot exist")
        if whole.frame_type == FrameType.CFG3:
            return self._take_cfg3(whole, asking or spontaneous)
        self._adopt(whole)
        self._last_cfg2 = content if whole.frame_type == FrameType.CFG2 else (0, b"")
        return News.LAYOUT

    def _take_header(self, text: str) -> News:
        self._header = text
        self.info = self.info and replace(self.info, header=text)
        return News.DETAIL

    def _take_cfg3(self, frame: ConfigFrame, decides: bool) -> News:
        info = self.info
        if info and info.cfg3 is not info.config:
            if _outline(info.config) == _outline(frame.config):
                self.info = replace(info, cfg3=frame.config)
                return News.DETAIL
            if not decides:
                return News.CONFLICT
        self._adopt(frame)
        self._last_cfg2 = (0, b"")
        return News.LAYOUT

    def _adopt(self, frame: ConfigFrame) -> None:
        info, extended = self.info, frame.frame_type == FrameType.CFG3
        if info and info.idcode == frame.idcode:
            known, given = (encode_configuration(c, extended=extended) for c in (info.config, frame.config))
            if known == given:  # as bytes, since NaN is not equal to itself
                return
        self.info = replace(StreamInfo.from_frame(frame), header=self._header)


def _outline(config: Configuration) -> object:
    """What a CFG-2 and a CFG-3 of the same stream must agree on."""
    blocks = [(pmu.idcode, pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals)) for pmu in config.pmus]
    return config.time_base, config.data_rate, blocks
