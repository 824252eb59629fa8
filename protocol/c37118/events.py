"""What a client reports."""

from dataclasses import dataclass

from c37118.stream_info import StreamInfo


@dataclass(slots=True)
class Data:
    """A data frame with a good CRC that fits the last `Configured`. `arrived` is in the clock's seconds."""

    frame: bytes
    arrived: float


@dataclass(frozen=True)
class Configured:
    """The first configuration, or a different one. It applies to all the `Data` after it. Repeats are not reported."""

    info: StreamInfo


@dataclass(frozen=True)
class Described:
    """The source gave a header, CFG-1 or CFG-3. `info.config` is as it was."""

    info: StreamInfo


@dataclass(frozen=True)
class Problem:
    """One line for the operator. The client carries on, and does not repeat it for a minute."""

    message: str


@dataclass(frozen=True)
class Connected:
    """The connection is open or, over UDP, the source has been heard."""


@dataclass(frozen=True)
class Disconnected:
    """The link is dead. From a `ClientSession` it means: close the connection, and `start` on a new one."""

    reason: str


Event = Data | Configured | Described | Problem | Connected | Disconnected
