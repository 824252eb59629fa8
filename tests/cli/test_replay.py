import asyncio
import re
import sys
from asyncio.subprocess import PIPE
from contextlib import asynccontextmanager

import pytest

from c37118 import decode_frame
from c37118.aio import Client
from pdc_filter.cli import main
from pdc_filter.cli.speed import require_speed
from tests.support import wire
from tests.support.loopback import Recorder, until

CONFIG = wire.config(rate=1)
FRAMES = [wire.data(CONFIG, count) for count in range(100)]


@pytest.fixture
def capture(tmp_path):
    path = tmp_path / "pmu.PmuCapture"
    path.write_bytes(wire.config_frame(CONFIG) + b"".join(FRAMES))
    return str(path)


@asynccontextmanager
async def replaying(*arguments):
    """The process, and what a client at the URL that it prints has seen."""
    call = sys.executable, "-m", "pdc_filter", "replay", *arguments
    process, seen = await asyncio.create_subprocess_exec(*call, stdout=PIPE, stderr=PIPE), Recorder()
    try:
        url = re.match(r"serving (\S+);", (await process.stderr.readline()).decode())[1]
        async with Client(url, seen):
            yield process, seen
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def test_a_lossy_replay_ends_with_a_true_summary(capture):
    async with replaying(capture, "--listen", "tcp://:0", "--speed", "inf", "--loss", "0.2") as (process, seen):
        summary = (await process.communicate())[0].decode()
        await until(lambda: len(seen.links) > 1)
    count = len(seen.frames)
    assert (
        summary.strip() == f"Finished: sent {count} frames to 1 client; lost {100 - count} frames and flagged 0 blocks."
    )
    assert set(seen.frames) < set(FRAMES)
    assert process.returncode == 0


@pytest.mark.posix
async def test_a_relabelled_loop_over_udp_runs_until_it_is_stopped(capture):
    async with replaying(capture, "--listen", "udp://:0/9", "--speed", "500", "--loop") as (process, seen):
        await until(lambda: len(seen.frames) > 150)
        process.terminate()
        summary = (await process.communicate())[0].decode()
    assert [(f.idcode, f.soc - wire.START) for f in map(decode_frame, seen.frames[:150])] == [
        (9, k) for k in range(150)
    ]
    assert summary.startswith("Stopped: sent ")
    assert process.returncode == 0


def test_a_crawl_is_allowed_with_a_warning(capsys):
    require_speed(0.0005)
    assert capsys.readouterr().err == "warning: at speed 0.0005, each second of the recording takes 2000 s\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--loss", "10"], "with its sign"),
        (["--flagged", "150%"], "cannot be 1.5"),
        (["--speed", "0"], "above 0"),
        (["--listen", "4712"], "SCHEME://"),
        (["--loop", "--loss", "1"], "send nothing"),
    ],
)
def test_a_mistake_gives_one_line(capture, capsys, arguments, message):
    with pytest.raises(SystemExit, match="1"):
        main(["replay", capture, *arguments])
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
