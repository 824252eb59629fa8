"""The real command as a process: flags, signals, reloading, and a kill that gives no warning."""

import asyncio
import gc
import os
import signal
import subprocess
import sys
import weakref
from contextlib import suppress

import pytest

from pdc_filter.service.journal import Reader
from pdc_filter.service.process import tuned_runtime
from tests.support.live import ANY_PORT, HOST, RATE, free_port, until
from tests.support.rig import MODIFIED, Device

# Windows lets only a process with a console signal another, so this one signals itself once a file appears.
SELF_STOPPING = """
import os, signal, sys, threading, time
from pdc_filter.cli import main

def stop(cue):
    while not os.path.exists(cue):
        time.sleep(0.02)
    signal.raise_signal(getattr(signal, "SIGBREAK", signal.SIGTERM))

threading.Thread(target=stop, args=[sys.argv.pop()], daemon=True).start()
sys.exit(main())
"""


def flags(pmu, listen=ANY_PORT):
    return ["--source", pmu.url, "--listen", listen, "--wait-ms", 30_000]


def toml(pmu, more=""):
    return f'[[source]]\nurl = "{pmu.url}"\n[[output]]\nlisten = "{ANY_PORT}"\nwait_ms = 30000\n{more}'


@pytest.mark.posix
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM])
async def test_a_signal_stops_it_cleanly_with_a_summary(bench, tmp_path, stop):
    pmu = await bench.pmu()
    program = bench.program(flags(pmu), tmp_path / "log")
    historian = await bench.historian(await program.port())
    program.process.send_signal(signal.SIGHUP)
    await until(lambda: program.logged("nothing to reload"))
    await pmu.play(range(30), {20: None, 21: None})
    await historian.through(29)
    status, printed = await program.end(stop)

    assert status == 0
    assert " ".join(printed.splitlines()[-1].split()) == "output-1 30 2 2 0 4 0 0"
    assert [(entry["slots"], entry["cause"], entry["pmus"]) for entry in program.logged("gap")] == [(2, "lost", 2)]
    await until(lambda: historian.closed and not pmu.streaming)


async def test_the_signal_of_this_system_s_service_managers_stops_it_cleanly(bench, tmp_path):
    pmu, cue = await bench.pmu(), tmp_path / "stop"
    command = [sys.executable, "-c", SELF_STOPPING, "run", *map(str, flags(pmu)), cue]
    process = bench.enter_context(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
    bench.callback(process.kill)
    await until(lambda: pmu.streaming)
    cue.touch()
    printed, _ = await asyncio.to_thread(process.communicate, timeout=40)
    assert (process.returncode, "frames out" in printed) == (0, True)


@pytest.mark.posix
async def test_sighup_reloads_and_bad_settings_leave_the_old_ones(bench, tmp_path):
    pmu, path = await bench.pmu(), tmp_path / "settings.toml"
    path.write_text(toml(pmu))
    program = bench.program(["--config", path], tmp_path / "log")
    historian = await bench.historian(await program.port())

    path.write_text(toml(pmu, "wait = 5"))
    program.process.send_signal(signal.SIGHUP)
    (refusal,) = await until(lambda: program.logged("the old ones stay in force"))
    assert "did you mean wait_ms?" in refusal["cause"]

    path.write_text(toml(pmu, 'estimate_code = "01"'))
    program.process.send_signal(signal.SIGHUP)
    await until(lambda: program.logged("the settings were reloaded"))
    await pmu.play(range(15), {10: None})
    assert (pmu.device.layout.stat((await historian.through(14))[10]) == 0x4000 | MODIFIED).all()
    assert pmu.connections == 1


@pytest.mark.posix
async def test_a_sighup_during_the_start_is_a_reload(bench, tmp_path):
    pmu, path = await bench.pmu(), tmp_path / "settings.toml"
    os.mkfifo(path)  # so that the program is held at its first read of the settings
    program = bench.program(["--config", path], tmp_path / "log")
    with await asyncio.to_thread(path.open, "w") as pipe:
        program.process.send_signal(signal.SIGHUP)
        path.unlink()
        path.write_text(toml(pmu))
        pipe.write(toml(pmu))
    await until(lambda: program.logged("the settings were reloaded") or program.process.poll())
    assert program.process.poll() is None


async def test_watch_reloads_without_a_signal(bench, tmp_path):
    pmu, path, port = await bench.pmu(), tmp_path / "settings.toml", free_port()
    path.write_text(toml(pmu))
    program = bench.program(["--config", path, "--watch"], tmp_path / "log")
    await program.port()
    path.write_text(toml(pmu, f'[[output]]\nlisten = "tcp://{HOST}:{port}"'), encoding="utf-16")
    await until(lambda: program.logged("the settings were reloaded"))
    assert (await bench.historian(port)).configs == [pmu.device.config]


@pytest.mark.posix
async def test_a_pause_of_the_filter_itself_replaces_no_measurement(bench, tmp_path):
    pmus = [await bench.pmu(Device(rate=RATE, idcode=idcode)) for idcode in (7, 8, 9)]
    sources = [word for pmu in pmus for word in ("--source", pmu.url)]
    program = bench.program([*sources, "--listen", ANY_PORT], tmp_path / "log")
    historian = await bench.historian(await program.port())
    await until(lambda: all(pmu.streaming for pmu in pmus))
    playing = asyncio.gather(*(pmu.play(range(220)) for pmu in pmus))
    await historian.through(10)
    program.process.send_signal(signal.SIGSTOP)
    await asyncio.sleep(1.5)  # longer than the wait
    program.process.send_signal(signal.SIGCONT)
    await playing
    got = await historian.through(219)
    sent = [b"".join(pmu.device.data(tick)[14:-2] for pmu in pmus) for tick in range(220)]
    assert [got[tick][14:-2] for tick in range(220)] == sent
    assert program.logged("fell behind")


async def test_the_journal_is_readable_after_kill_9(bench, tmp_path):
    pmu, folder = await bench.pmu(), tmp_path / "journal"
    program = bench.program([*flags(pmu), "--journal", folder], tmp_path / "log")
    await program.port()
    playing = asyncio.create_task(pmu.play(range(3000), dict.fromkeys(range(10, 3000, 2))))
    await until(lambda: sum(path.read_bytes().count(b"substitution") for path in folder.iterdir()) >= 20)
    playing.cancel()
    assert program.process.poll() is None
    program.close()

    times = [record["time"] for record in Reader(folder) if record["kind"] == "substitution"]
    assert times[:20] == [f"2023-11-14T22:13:20.{tick:02}0000Z" for tick in range(10, 50, 2)]


@pytest.mark.posix
async def test_a_blocked_log_stalls_neither_the_stream_nor_the_stop(bench, tmp_path):
    pmu, port, (unread, full) = await bench.pmu(), free_port(), os.pipe()
    for descriptor in unread, full:
        bench.callback(os.close, descriptor)
    os.set_blocking(full, False)
    with suppress(BlockingIOError):
        while True:
            os.write(full, b"x" * 4096)
    os.set_blocking(full, True)
    program = bench.program(flags(pmu, f"tcp://{HOST}:{port}"), tmp_path / "log", stderr=full)
    await until(lambda: pmu.streaming)
    historian = await bench.historian(port)
    await pmu.play(range(30), {10: None, 20: None})
    assert len(await historian.through(29)) == 30
    assert (await program.end(signal.SIGTERM))[0] == 0


def test_tuned_collection_still_frees_cycles_and_is_undone():
    class Cycle:
        def __init__(self):
            self.itself = self

    before = gc.get_threshold()
    with tuned_runtime() as collector:
        old = Cycle()
        collector.on_idle(0.0)
        young, old = weakref.ref(Cycle()), weakref.ref(old)
        collector.on_idle(2.0)
        assert (young() is None, old() is None) == (True, False)
        collector.on_idle(1000.0)
        assert old() is None
    assert (gc.get_threshold(), gc.get_freeze_count()) == (before, 0)
