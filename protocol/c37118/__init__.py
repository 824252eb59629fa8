"""IEEE C37.118.2 synchrophasor frames, editions 2005 and 2011."""

from c37118.config import AnalogChannel, Component, Configuration, DigitalWord, Format, PhasorChannel, PmuConfig
from c37118.errors import C37118Error, FrameError, UnsupportedProtocolError
from c37118.fragments import ConfigAssembler, fragment_config
from c37118.frames import (
    Command,
    CommandFrame,
    ConfigFragment,
    ConfigFrame,
    DataFrame,
    Frame,
    HeaderFrame,
    decode_frame,
)
from c37118.framing import FrameType
from c37118.layout import Layout, Samples
from c37118.parser import StreamParser
from c37118.stat import DataError, Stat
from c37118.timestamps import Schedule, TimeQuality

__all__ = [
    "AnalogChannel",
    "C37118Error",
    "Command",
    "CommandFrame",
    "Component",
    "ConfigAssembler",
    "ConfigFragment",
    "ConfigFrame",
    "Configuration",
    "DataError",
    "DataFrame",
    "DigitalWord",
    "Format",
    "Frame",
    "FrameError",
    "FrameType",
    "HeaderFrame",
    "Layout",
    "PhasorChannel",
    "PmuConfig",
    "Samples",
    "Schedule",
    "Stat",
    "StreamParser",
    "TimeQuality",
    "UnsupportedProtocolError",
    "decode_frame",
    "fragment_config",
]
