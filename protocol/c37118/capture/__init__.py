"""Read and write recordings of C37.118 traffic: pcap, pcapng, and raw files of frames back to back."""

from c37118.capture.reader import CaptureReader, detect_format
from c37118.capture.records import CapturedFrame, CaptureError, CaptureFormat, Endpoint, StreamKey, Transport
from c37118.capture.writer import CaptureWriter

__all__ = [
    "CaptureError",
    "CaptureFormat",
    "CaptureReader",
    "CaptureWriter",
    "CapturedFrame",
    "Endpoint",
    "StreamKey",
    "Transport",
    "detect_format",
]
