"""The command under a service manager: what it tells systemd, and a stop that nothing can hold up."""

import asyncio
import os
import signal
import socket
import subprocess
import sys
import tempfile
from contextlib import closing, suppress

import pytest

from pdc_filter.service.systemd import Notifier
from tests.support.live import ANY_PORT, said, until

pytestmark = pytest.mark.posix

# The first frame that comes keeps the loop for ever.
STUCK = """
import sys, time
from pdc_filter.cli import main
from pdc_filter.service import driver, process

process._ORDERLY_STOP_S = 0.5
driver.Driver.receive = lambda *_: (print("stuck", flush=True), time.sleep(600))
sys.exit(main())
"""


class Manager:
    def __init__(self, address):
        self.environment = {"NOTIFY_SOCKET": address, "WATCHDOG_USEC": "200000"}
        self.socket, self._heard = socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM), []
        self.socket.bind(address.replace("@", "\0"))
        self.socket.setblocking(False)

    def heard(self):
        """The first line of each message so far."""
        with suppress(BlockingIOError):
            while True:
                self._heard.append(self.socket.recv(4096).decode().partition("\n")[0])
        return self._heard


@pytest.fixture
def manager():
    with tempfile.TemporaryDirectory() as folder:  # pytest's folders have names too long for a socket
        manager = Manager(f"{folder}/notify")
        with manager.socket:
            yield manager


async def test_it_reports_its_start_its_reloads_its_pulse_and_its_stop(bench, tmp_path, manager, monkeypatch):
    for name, value in manager.environment.items():
        monkeypatch.setenv(name, value)
    pmu = await bench.pmu()
    program = bench.program(["--source", pmu.url, "--listen", ANY_PORT], tmp_path / "log")
    await until(lambda: manager.heard().count("WATCHDOG=1") > 3)
    program.process.send_signal(signal.SIGHUP)
    await until(lambda: manager.heard().count("READY=1") == 2)
    program.process.terminate()
    await until(lambda: "STOPPING=1" in manager.heard())
    assert [word for word in manager.heard() if word != "WATCHDOG=1"] == [
        "READY=1",
        "RELOADING=1",
        "READY=1",
        "STOPPING=1",
    ]


@pytest.mark.parametrize(("stop", "words"), [(signal.SIGTERM, "cut short"), (signal.SIGABRT, "inlet.py")])
async def test_a_stuck_loop_starves_the_watchdog_and_can_still_be_stopped(bench, tmp_path, manager, stop, words):
    pmu = await bench.pmu()
    command = [sys.executable, "-c", STUCK, "run", "--source", pmu.url, "--listen", ANY_PORT]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    process = bench.enter_context(
        subprocess.Popen(command, env=os.environ | manager.environment, cwd=tmp_path, **pipes)
    )
    bench.callback(process.kill)
    await until(lambda: "WATCHDOG=1" in manager.heard())
    await pmu.play([0])
    await asyncio.to_thread(process.stdout.readline)
    heard = len(manager.heard())
    await asyncio.sleep(0.3)
    assert len(manager.heard()) == heard
    process.send_signal(stop)
    assert words in (await asyncio.to_thread(process.communicate, timeout=40))[1]


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has abstract sockets")
@pytest.mark.parametrize(("more", "beats"), [({}, 2), ({"WATCHDOG_PID": "0"}, 0), ({"WATCHDOG_USEC": "soon"}, 0)])
def test_the_watchdog_is_fed_only_when_due_and_only_if_it_is_this_process_s(more, beats):
    manager = Manager(f"@pdc-filter-test-{os.getpid()}")
    with manager.socket, closing(Notifier(manager.environment | more)) as notifier:
        for now in 0.0, 0.01, 0.06:
            notifier.beat(now)
        assert manager.heard() == ["WATCHDOG=1"] * beats


def test_a_manager_that_has_gone_costs_one_line(manager, logs):
    manager.socket.close()
    with closing(Notifier(manager.environment)) as notifier:
        notifier.ready()
        notifier.beat(0.0)
    assert len(said(logs, "cannot notify")) == 1
