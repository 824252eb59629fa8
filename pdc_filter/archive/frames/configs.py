"""Which of a stream's configuration frames govern its data."""

from dataclasses import replace

from c37118 import ConfigFragment, ConfigFrame, Configuration, FrameError, FrameType, decode_frame
from c37118.config_codec import encode_configuration
from c37118.fragments import ConfigAssembler


class ConfigTracker:
    """Follows one stream. CFG-1 says what a device could send, and a repeat says nothing new, so neither governs.

    Attributes:
        current: the configuration in force.
        capability: the newest CFG-1.
        twin: the newest CFG-2 or CFG-3 that described the same frames as `current` in the other form.
        malformed: configuration frames that could not be decoded.
    """

    def __init__(self, current: ConfigFrame | None = None) -> None:
        self.current = current
        self.capability: ConfigFrame | None = None
        self.twin: ConfigFrame | None = None
        self.malformed = 0
        self._assembler = ConfigAssembler()

    def change(self, raw: bytes) -> ConfigFrame | None:
        """Take any frame but a data frame. Returns the new configuration, if it brings one."""
        frame = self._decode(raw)
        if frame is None:
            return None
        if frame.frame_type == FrameType.CFG1:
            self.capability = frame
            return None
        if self.current and frame.frame_type != self.current.frame_type:
            if _shape(frame.config) == _shape(self.current.config):
                self.twin = frame
                return None
        elif self.current and same_config(frame, self.current):
            return None
        self.current, self.twin = frame, None
        return frame

    def _decode(self, raw: bytes) -> ConfigFrame | None:
        try:
            frame = decode_frame(raw)
            if isinstance(frame, ConfigFragment):
                return self._assembler.add(frame)
        except FrameError:
            self.malformed += 1
            return None
        return frame if isinstance(frame, ConfigFrame) else None


def preferred(one: ConfigFrame, twin: ConfigFrame) -> ConfigFrame:
    """The CFG-2, which every consumer reads, unless the CFG-3 has angle offsets that it cannot express."""
    cfg2, cfg3 = sorted((one, twin), key=lambda frame: frame.frame_type)
    return cfg3 if any(phasor.angle_offset_rad for pmu in cfg3.config.pmus for phasor in pmu.phasors) else cfg2


def as_current(frame: ConfigFrame, idcode: int) -> ConfigFrame:
    """A configuration from elsewhere, or a CFG-1, as this stream's own."""
    kind = FrameType.CFG2 if frame.frame_type == FrameType.CFG1 else frame.frame_type
    return replace(frame, idcode=idcode, frame_type=kind)


def same_config(one: ConfigFrame, other: ConfigFrame) -> bool:
    return fingerprint(one) == fingerprint(other)


def fingerprint(frame: ConfigFrame) -> bytes:
    """Equal for equal configurations, even with a NaN in them."""
    return encode_configuration(frame.config, extended=frame.frame_type == FrameType.CFG3)


def _shape(config: Configuration) -> object:
    blocks = [
        (pmu.idcode, pmu.format, len(pmu.phasors), len(pmu.analogs), len(pmu.digitals), pmu.config_count)
        for pmu in config.pmus
    ]
    return config.data_rate, config.time_base, blocks
