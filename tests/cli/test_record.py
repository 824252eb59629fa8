"""`record`, and `evaluate` on a live source, over real loopback sockets."""

import asyncio
import json
import socket
import subprocess
import sys

import pytest
import trustme

from c37118 import StreamInfo
from c37118.aio import Server
from pdc_filter.archive import open_recording
from pdc_filter.service.service import Service
from tests.support.live import PATIENT, RATE, Bench, settings, until
from tests.support.loopback import free_port
from tests.support.recordings import data_frames, refusal, run, succeed, write_raw
from tests.support.rig import Device

DEVICE = Device(rate=RATE)


@pytest.fixture
async def bench():
    async with Bench() as bench:
        yield bench


def start(bench, *arguments):
    command = [sys.executable, "-m", "pdc_filter", "record", *map(str, arguments)]
    process = bench.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True))
    bench.callback(process.kill)
    return process


async def holds(path, frame):
    await until(lambda: path.exists() and frame in path.read_bytes())


async def serve_while(server, *arguments, tick_s=1 / RATE, lost=()):
    """Stream until the command has ended."""
    running = asyncio.create_task(asyncio.to_thread(run, *arguments))
    tick = 0
    while not running.done():
        if tick % 50 not in lost:
            server.send(DEVICE.data(tick))
        tick += 1
        await asyncio.sleep(tick_s)
    return await running


@pytest.mark.parametrize(
    "url",
    [
        "tcp://:{port}/7",
        "tls://localhost:{port}/7?",
        "udp://:{port}/7",
        "tcp+udp://:{port}/7?data={port}",
        "udp-push://:{port}?config_interval=0.05",
    ],
)
async def test_every_transport_is_recorded_for_the_time_given(tmp_path, url):
    listener = source = url.format(port=free_port(socket.SOCK_STREAM))
    if url.startswith("tls"):
        authority = trustme.CA()
        authority.cert_pem.write_to_path(tmp_path / "ca.pem")
        authority.issue_cert("localhost").private_key_and_cert_chain_pem.write_to_path(tmp_path / "cert.pem")
        listener, source = f"{source}cert={tmp_path / 'cert.pem'}", f"{source}ca={tmp_path / 'ca.pem'}"
    async with Server(listener) as server:
        server.set_config(StreamInfo(7, DEVICE.config))
        done = await serve_while(server, "record", source, "-o", tmp_path / "a.pcap", "--seconds", 0.2)
    frames = data_frames(tmp_path / "a.pcap")
    first = next(tick for tick in range(10_000) if DEVICE.data(tick) == frames[0])
    assert frames == [DEVICE.data(first + k) for k in range(len(frames))]
    assert (done.status, done.out) == (0, f"wrote {tmp_path / 'a.pcap'}: {len(frames)} data frames\n")
    recording = open_recording(tmp_path / "a.pcap")
    assert ([frame.config for frame in recording.streams[0].configs], recording.warnings) == ([DEVICE.config], [])


async def test_a_source_that_sends_no_configuration_borrows_one(tmp_path):
    port, given = free_port(), write_raw(tmp_path / "old.bin", [DEVICE.frame.encode()])
    arguments = "record", f"udp-push://:{port}", "-o", tmp_path / "a.bin", "--seconds", 0.1, "--config-from", given
    running = asyncio.create_task(asyncio.to_thread(succeed, *arguments))
    with socket.socket(type=socket.SOCK_DGRAM) as sender:
        while not running.done():
            sender.sendto(DEVICE.data(0), ("127.0.0.1", port))
            await asyncio.sleep(0.01)
    await running
    assert open_recording(tmp_path / "a.bin").one_stream().config.config == DEVICE.config


@pytest.mark.parametrize("ending", [pytest.param("terminate", marks=pytest.mark.posix), "kill"])
async def test_it_reconnects_and_keeps_every_frame_however_it_ends(bench, tmp_path, ending):
    pmu, path = await bench.pmu(), tmp_path / "a.pcapng"
    process = start(bench, pmu.url, "-o", path)
    await pmu.play(range(10))
    await holds(path, DEVICE.data(9))
    pmu.hang_up()
    await pmu.play(range(20, 30))
    await holds(path, DEVICE.data(29))
    getattr(process, ending)()
    out, err = await asyncio.to_thread(process.communicate, timeout=40)
    assert data_frames(path) == [DEVICE.data(tick) for tick in (*range(10), *range(20, 30))]
    assert "connected again" in err
    assert (process.returncode == 0) == ("20 data frames" in out) == (ending == "terminate")


async def test_the_journal_restores_a_recording_of_an_output(bench, tmp_path):
    pmu, path = await bench.pmu(), tmp_path / "output.pcap"
    async with Service(settings(pmu, PATIENT, journal={"folder": tmp_path / "journal"})) as service:
        process = start(bench, f"tcp://127.0.0.1:{service.endpoints()[0].port}/7", "-o", path)
        await until(lambda: pmu.streaming)
        tick = 0
        while not path.exists():
            await pmu.play([tick, tick + 1])
            tick += 2
        await pmu.play(range(tick, tick + 20), {tick + 9: None})
        await holds(path, DEVICE.data(tick + 19))
        process.kill()
    succeed("journal", "restore", tmp_path / "journal", path, "-o", tmp_path / "source.pcap")
    assert len(data_frames(path)) == len(data_frames(tmp_path / "source.pcap")) + 1
    assert data_frames(tmp_path / "source.pcap")[-19:] == [DEVICE.data(tick + k) for k in range(20) if k != 9]


async def test_a_failed_write_ends_the_recording_and_names_the_file(tmp_path, monkeypatch):
    def fail(*_):
        raise OSError(28, "No space left on device")

    monkeypatch.setattr("c37118.capture.CaptureWriter.write", fail)
    async with Server("tcp://:0/7") as server:
        server.set_config(StreamInfo(7, DEVICE.config))
        done = await serve_while(server, "record", server.endpoint, "-o", tmp_path / "a.pcap")
    assert done.status == 1
    assert "a.pcap: No space left on device; free some space" in done.err


@pytest.mark.parametrize(
    ("url", "name", "cause"),
    [
        ("tcp://:1/7", "a.csv", "pdc-filter convert"),
        ("tcp://:1/7", "old.pcap", "never overwritten"),
        ("tcp://:1/7", "absent/a.pcap", "no folder"),
        ("tcp://:1", "a.pcap", "IDCODE"),
        ("old.pcap", "a.pcap", "SCHEME"),
    ],
)
def test_a_mistake_is_refused_before_connecting(tmp_path, url, name, cause):
    (tmp_path / "old.pcap").write_text("kept")
    assert cause in refusal("record", url, "-o", tmp_path / name)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("old.pcap", "kept")]


def test_a_source_that_refuses_leaves_no_file(tmp_path, monkeypatch):
    monkeypatch.setattr("pdc_filter.cli.record_live.START_S", 0.2)
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        url = f"tcp://127.0.0.1:{bound.getsockname()[1]}/7"
        done = run("record", url, "-o", tmp_path / "a.pcap", "--seconds", 0.1)
        assert "refused" in refusal("evaluate", url, "--seconds", 600)
    assert (done.status, "nothing was recorded" in done.err, list(tmp_path.iterdir())) == (1, True, [])


async def test_a_live_source_is_evaluated_in_one_command(tmp_path, monkeypatch):
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    async with Server("tcp://:0/7") as server:
        server.set_config(StreamInfo(7, DEVICE.config))
        options = "--seconds", 6, "--method", "osvt", "--loss", "random:5", "--json"
        done = await serve_while(server, "evaluate", server.endpoint, *options, tick_s=0.001, lost=[7])
        too_much = await serve_while(server, "evaluate", server.endpoint, "--seconds", 10**6)
    assert done.status == 0, done.err
    report = json.loads(done.out)
    assert (report["slots"], report["cut"]) == (pytest.approx(600, abs=1), False)
    assert "too much to hold" in too_much.err
    assert list(tmp_path.iterdir()) == []
