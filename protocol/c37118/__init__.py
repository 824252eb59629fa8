"""IEEE C37.118.2 synchrophasor frames, editions 2005 and 2011."""

from c37118.client import ClientCounters, ClientSession, Timeouts
from c37118.config import AnalogChannel, Component, Configuration, DigitalWord, Format, PhasorChannel, PmuConfig
from c37118.errors import C37118Error, EndpointError, FrameError, UnsupportedProtocolError
from c37118.events import Configured, Connected, Data, Described, Disconnected, Event, Problem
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
from c37118.server import Replies, ServerSession
from c37118.stat import DataError, Stat
from c37118.stream_info import StreamInfo
from c37118.timestamps import Schedule, TimeQuality

__all__ = [
    "AnalogChannel",
    "C37118Error",
    "ClientCounters",
    "ClientSession",
    "Command",
    "CommandFrame",
    "Component",
    "ConfigAssembler",
    "ConfigFragment",
    "ConfigFrame",
    "Configuration",
    "Configured",
    "Connected",
    "Data",
    "DataError",
    "DataFrame",
    "Described",
    "DigitalWord",
    "Disconnected",
    "EndpointError",
    "Event",
    "Format",
    "Frame",
    "FrameError",
    "FrameType",
    "HeaderFrame",
    "Layout",
    "PhasorChannel",
    "PmuConfig",
    "Problem",
    "Replies",
    "Samples",
    "Schedule",
    "ServerSession",
    "Stat",
    "StreamInfo",
    "StreamParser",
    "TimeQuality",
    "Timeouts",
    "UnsupportedProtocolError",
    "decode_frame",
    "fragment_config",
]
