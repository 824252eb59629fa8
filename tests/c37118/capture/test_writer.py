import io
import subprocess

import pytest

from c37118 import Command, CommandFrame
from c37118.capture import CaptureError, CaptureFormat, CaptureWriter, Endpoint, StreamKey
from tests.support import packets as p

PACKET_FORMATS = [CaptureFormat.PCAP, CaptureFormat.PCAPNG]
V6 = Endpoint("2001:db8::1", 4713), Endpoint("2001:db8::2", 4712)
STREAMS = [StreamKey(1), StreamKey(2, "udp"), StreamKey(3, "tcp", *V6), StreamKey(4, "udp", *V6)]
# Each frame needs several segments or fragments.
SENT = [(key, p.config_frame(key.idcode, 200)) for key in STREAMS] + [
    (key, p.data_frames(1, key.idcode, k, size=1610)[0]) for k in range(50) for key in STREAMS
]


def written(sent, format):
    file = io.BytesIO()
    writer = CaptureWriter(file, format)
    for k, (stream, raw) in enumerate(sent):
        writer.write(stream, p.START_S + k / 200, raw)
    return file.getvalue()


def test_raw_file_is_the_frames_back_to_back():
    assert written(SENT, CaptureFormat.RAW) == b"".join(raw for _, raw in SENT)


@pytest.mark.parametrize("format", PACKET_FORMATS)
def test_frames_times_and_addresses_come_back(read, format):
    frames, reader = read(written(SENT, format))
    assert [frame.raw for frame in frames] == [raw for _, raw in SENT]
    assert [frame.time_s - p.START_S for frame in frames] == pytest.approx([k / 200 for k in range(204)], abs=1e-6)
    assert [frame.stream[:2] for frame in frames[:2]] == [(1, "tcp"), (2, "udp")]
    assert [frame.stream for frame in frames[2:4]] == STREAMS[2:]
    assert (reader.format, reader.warnings) == (format, [])
    assert written(SENT, format) == reader.path.read_bytes()


@pytest.mark.parametrize("format", PACKET_FORMATS)
def test_tshark_finds_every_frame_and_nothing_amiss(tmp_path, format):
    command = STREAMS[0], CommandFrame(idcode=1, command=Command.SEND_CFG2).encode()
    path = tmp_path / "written"
    path.write_bytes(written([command, *SENT], format))
    checks = [f"-o{layer}.check_checksum:TRUE" for layer in ("ip", "tcp", "udp")]
    names = ("synphasor.checksum.status", "ip.checksum.status", "tcp.checksum.status", "udp.checksum.status")
    fields = [f"-e{name}" for name in (*names, "tcp.analysis.flags", "_ws.malformed")]
    listing = subprocess.run(["tshark", "-r", path, "-Tfields", *checks, *fields], capture_output=True, text=True)
    frames, *checksums, trouble, malformed = zip(*(row.split("\t") for row in listing.stdout.splitlines()), strict=True)
    assert frames.count("1") == len(SENT) + 1
    assert [set(column) for column in checksums] == [{"1", ""}] * 3
    assert set(trouble + malformed) == {""}


def test_frame_without_a_time_is_dated_by_its_timestamp(read):
    file = io.BytesIO()
    writer = CaptureWriter(file, CaptureFormat.PCAP, "udp")
    for raw in (p.config_frame(), *p.data_frames(1, first=25)):
        writer.write(StreamKey(7), None, raw)
    assert [frame.time_s for frame in read(file.getvalue())[0]] == [p.START_S, p.START_S + 0.5]


def test_largest_frame_fits_udp(read):
    (frame,) = p.data_frames(1, size=65_519)
    assert [found.raw for found in read(written([(StreamKey(7, "udp"), frame)], CaptureFormat.PCAP))[0]] == [frame]


@pytest.mark.parametrize("host", ["pmu.example", "2001:db8::1"])
def test_addresses_that_cannot_be_written_are_refused(host):
    with pytest.raises(CaptureError, match="addresses"):
        written([(StreamKey(7, "tcp", Endpoint(host, 1)), p.config_frame())], CaptureFormat.PCAP)
