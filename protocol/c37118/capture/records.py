"""What a capture holds, in the terms that readers and writers share."""

from enum import StrEnum
from typing import Literal, NamedTuple

from c37118.errors import C37118Error

Transport = Literal["tcp", "udp"]


class CaptureError(C37118Error):
    """A file is not a usable capture, or frames cannot be written to one."""


class CaptureFormat(StrEnum):
    PCAP = "pcap"
    PCAPNG = "pcapng"
    RAW = "raw"


class Endpoint(NamedTuple):
    """An IPv4 or IPv6 address as text, and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class StreamKey(NamedTuple):
    """One device's frames on their way to one consumer.

    The addresses are those of the first connection, and stay through reconnections. A raw file has none.
    """

    idcode: int
    transport: Transport | None = None
    source: Endpoint | None = None
    destination: Endpoint | None = None

    def __str__(self) -> str:
        if self.source is None:
            return f"IDCODE {self.idcode}"
        return f"IDCODE {self.idcode}, {self.transport} {self.source} to {self.destination}"


class CapturedFrame(NamedTuple):
    """A whole frame with a good CRC. `time_s` is its arrival by the capture's clock, in Unix seconds, if known."""

    stream: StreamKey
    time_s: float | None
    raw: bytes
