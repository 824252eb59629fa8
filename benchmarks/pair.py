"""A redundant pair behind keepalived, put through each kind of failure: `python -m benchmarks.pair`.

It runs examples/pair.toml and examples/keepalived.conf as they are, in network namespaces that reach nothing else.
It fails unless the historian ends with every slot. It needs root, and Debian's keepalived, curl and iproute2.
"""

import asyncio
import os
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Awaitable, Callable
from contextlib import ExitStack
from pathlib import Path

from benchmarks import live_rig as rig
from c37118 import StreamInfo
from c37118.aio import Client, Handler, Server
from c37118.client import Timeouts

_EXAMPLES = Path(__file__).parents[1] / "examples"
_PMU, _SHARED, _HISTORIAN = "192.0.2.10", "192.0.2.40", "192.0.2.50"
_SILENCE_S = 5.0  # after which the historian connects again, as openPDC does
_HEALTHY_AFTER_S = 16.0  # a start, the health check's 10 s, and its two successes
_INSIDE = "--inside"


def _ip(*commands: str, prefix: tuple[str, ...] = ()) -> str:
    lines = "\n".join(commands)
    return subprocess.run(
        [*prefix, "ip", "-batch", "-"], input=lines, check=True, capture_output=True, text=True
    ).stdout


class Host:
    """A namespace on the bridge, with keepalived and a filter."""

    def __init__(self, number: int, folder: Path, cleanup: ExitStack) -> None:
        self.port, self._cleanup = f"port{number}", cleanup
        holder = self._start("unshare", "--net", "sleep", "infinity")
        while Path(f"/proc/{holder.pid}/ns/net").readlink() == Path("/proc/self/ns/net").readlink():
            time.sleep(0.01)
        self._enter = "nsenter", "--net", "--target", str(holder.pid)
        _ip(f"link add {self.port} type veth peer name eth0 netns {holder.pid}", f"link set {self.port} master lan up")
        _ip("link set lo up", f"address add 192.0.2.{40 + number}/24 dev eth0", "link set eth0 up", prefix=self._enter)
        settings = shutil.copy(_EXAMPLES / "keepalived.conf", folder / f"{number}.conf")
        pids = f"--pid={folder}/{number}.pid", f"--vrrp_pid={folder}/{number}-vrrp.pid"
        self._start(*self._enter, "keepalived", "--dont-fork", "--no-syslog", "--vrrp", f"--use-file={settings}", *pids)
        self.start_filter()

    def start_filter(self) -> None:
        self.filter = self._start(*self._enter, *rig.FILTER, "run", "--config", str(_EXAMPLES / "pair.toml"))

    @property
    def has_address(self) -> bool:
        return f"{_SHARED}/" in _ip("address show eth0", prefix=self._enter)

    def _start(self, *command: str) -> "subprocess.Popen[bytes]":
        process = self._cleanup.enter_context(
            subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
        )
        self._cleanup.callback(process.send_signal, signal.SIGCONT)
        self._cleanup.callback(process.terminate)
        return process


class Historian(Handler):
    """`longest_wait_s` is the longest that a slot has taken to reach it, since that was last cleared."""

    def __init__(self) -> None:
        self.frames: dict[int, bytes] = {}
        self.longest_wait_s = 0.0

    def data(self, frame: bytes, arrived: float) -> None:
        if (slot := rig.slot_of(frame)) not in self.frames:
            self.frames[slot] = frame
            self.longest_wait_s = max(self.longest_wait_s, time.time() - slot / rig.RATE)


async def _kill(host: Host) -> None:
    """It is started again at once, which is sooner than any service manager would."""
    host.filter.kill()
    host.filter.wait()
    host.start_filter()


async def _hang(host: Host) -> None:
    """Until the watchdog's time is up."""
    host.filter.send_signal(signal.SIGSTOP)
    await asyncio.sleep(15)
    await _kill(host)


async def _pull_link(host: Host) -> None:
    """Beyond the switch, so that the host's own interface stays up."""
    _ip(f"link set {host.port} nomaster")
    await asyncio.sleep(15)
    _ip(f"link set {host.port} master lan")


async def _upgrade(host: Host) -> None:
    host.filter.terminate()
    await asyncio.to_thread(host.filter.wait)
    await asyncio.sleep(3)
    host.start_filter()


async def _stream(server: Server, grid: rig.Grid, sent: dict[int, bytes]) -> None:
    async for slot in rig.slots(sys.maxsize):
        sent[slot] = grid.data(slot, 0)
        server.send(sent[slot])


async def _trial(hosts: list[Host]) -> int:
    """Returns how many slots the historian lacks, or has other bytes for."""
    grid, sent, historian = rig.Grid(10, idcode=7), dict[int, bytes](), Historian()
    faults: list[tuple[str, Callable[[Host], Awaitable[None]]]] = [
        ("kill -9", _kill),
        ("hang", _hang),
        ("pulled link", _pull_link),
        ("upgrade of one", _upgrade),
        ("upgrade of the other", _upgrade),
    ]
    async with Server(f"tcp://{_PMU}:4712") as pmu:
        pmu.set_config(StreamInfo.from_frame(grid.frame))
        streaming = asyncio.create_task(_stream(pmu, grid, sent))
        async with Client(f"tcp://{_SHARED}:4712/7", historian, timeouts=Timeouts(silence_s=_SILENCE_S)):
            await asyncio.sleep(_HEALTHY_AFTER_S)
            await rig.until(lambda: historian.frames)
            await asyncio.sleep(3)
            print("fault                  address moved  longest wait, s  slots missing")
            total = 0
            for name, fault in faults:
                active = next(host for host in hosts if host.has_address)
                first, historian.longest_wait_s = max(sent) - rig.RATE, 0.0
                await fault(active)
                await asyncio.sleep(_HEALTHY_AFTER_S + _SILENCE_S)
                missing = sum(historian.frames.get(slot) != sent[slot] for slot in range(first, max(sent) - rig.RATE))
                moved = "no" if active.has_address else "yes"
                print(f"{name:22}{moved:>14}{historian.longest_wait_s:17.1f}{missing:15}", flush=True)
                total += missing
        streaming.cancel()
    return total


def main() -> None:
    if absent := [name for name in ("keepalived", "curl", "ip", "unshare", "nsenter") if not shutil.which(name)]:
        sys.exit(f"this needs {', '.join(absent)}")
    if sys.argv[1:] != [_INSIDE]:
        os.execvp("unshare", ["unshare", "--net", sys.executable, "-m", "benchmarks.pair", _INSIDE])
    if _ip("link show up"):
        sys.exit("this changes the network, so it runs only in a new namespace")
    # The first address is the one that the historian's connections come from.
    addresses = (f"address add {address}/24 dev lan" for address in (_HISTORIAN, _PMU))
    _ip("link set lo up", "link add lan type bridge", *addresses, "link set lan up")
    with tempfile.TemporaryDirectory() as folder, ExitStack() as cleanup:
        missing = asyncio.run(_trial([Host(number, Path(folder), cleanup) for number in (1, 2)]))
    sys.exit(f"the historian lacks {missing} slots" if missing else 0)


if __name__ == "__main__":
    main()
