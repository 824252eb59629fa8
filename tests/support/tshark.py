"""Wireshark's dissector as an independent reader of frames."""

import re
import subprocess
import sys
import tempfile
from dataclasses import dataclass, field
from pathlib import Path
from xml.etree import ElementTree

import dpkt
import pytest

PORT = 4713
_PHASOR = re.compile(r"(-?[\d.]+|-?nan)[VA] \u2220\s*(-?[\d.]+|-?nan)")


@dataclass
class Dissected:
    """One frame. `fields` has every value of each field, in order, named without "synphasor."."""

    fields: dict[str, list[str]] = field(default_factory=dict)
    labels: list[str] = field(default_factory=list)
    phasors: list[tuple[float, float]] = field(default_factory=list)  # magnitude and degrees, to three decimals

    def numbers(self, name):
        return [int(text, 16) if text.startswith("0x") else float(text) for text in self._texts(name)]

    def number(self, name):
        (only,) = self.numbers(name)
        return only

    @property
    def crc_is_good(self):
        return self.numbers("checksum.status") == [1]

    def _texts(self, name):
        return [{"True": "1", "False": "0"}.get(text, text) for text in self.fields.get(name, [])]


def dissect(frames):
    """One `Dissected` per frame. Data needs its configuration earlier in the list; an empty header is skipped."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "frames.pcap"
        with path.open("wb") as file:
            writer = dpkt.pcap.Writer(file, snaplen=1 << 18)
            for count, frame in enumerate(frames):
                udp = dpkt.udp.UDP(sport=PORT, dport=PORT, ulen=8 + len(frame), data=frame)
                packet = dpkt.ip.IP(src=bytes([192, 0, 2, 1]), dst=bytes([192, 0, 2, 2]), p=17, data=udp)
                writer.writepkt(bytes(dpkt.ethernet.Ethernet(data=packet)), count)
        return dissect_file(path)


def dissect_file(path, *options):
    """Every C37.118 frame of a capture. Fails if tshark calls any packet malformed."""
    if sys.platform == "win32":
        pytest.skip("scripts/test-windows has no tshark")
    pdml = subprocess.run(["tshark", "-n", "-r", path, "-T", "pdml", *options], capture_output=True, check=True).stdout
    protocols = list(ElementTree.fromstring(pdml).iter("proto"))
    assert not [p for p in protocols if p.get("name") == "_ws.malformed"], "tshark found a malformed packet"
    return [_read(protocol) for protocol in protocols if protocol.get("name") == "synphasor"]


def _read(protocol):
    frame = Dissected()
    for item in protocol.iter("field"):
        name, label = item.get("name").removeprefix("synphasor."), item.get("showname") or item.get("show", "")
        frame.fields.setdefault(name, []).append(item.get("show", ""))
        frame.labels.append(label)
        if name == "phasor" and (match := _PHASOR.search(label)):
            frame.phasors.append((float(match[1]), float(match[2])))
    return frame
