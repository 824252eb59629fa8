"""The archive in the running filter."""

import asyncio
import os
import signal

import pytest

from c37118 import C37118Error
from pdc_filter.errors import PdcFilterError
from pdc_filter.service import archiving
from pdc_filter.service.service import Service
from tests.support.live import ANY_PORT, PATIENT, said, settings, until
from tests.support.recordings import data_frames, succeed
from tests.support.rig import INVALID

KEPT = PATIENT | {"name": "out", "archive": True}


def kept(folder, stream):
    try:
        return [frame for path in sorted(folder.glob(f"{stream}*/*/*.pcap.gz")) for frame in data_frames(path)]
    except C37118Error:  # a file has only just been made
        return []


async def test_it_keeps_what_came_and_what_left_through_a_kill(bench, tmp_path):
    pmu, folder = await bench.pmu(), tmp_path / "archive"
    flags = "--source", pmu.url, "--listen", ANY_PORT, "--wait-ms", 30_000, "--archive", folder
    program = bench.program(flags, tmp_path / "log")
    historian = await bench.historian(await program.port())
    await pmu.play(range(30), {20: None})
    await historian.through(29)
    await until(lambda: len(kept(folder, "output")) == 30)
    program.close()
    assert kept(folder, "source") == [pmu.device.data(tick) for tick in range(30) if tick != 20]
    assert kept(folder, "output") == historian.data


async def test_reloads_start_it_move_it_and_end_it_and_its_counts_are_the_engine_s(bench, tmp_path):
    pmu = await bench.pmu()
    source = {"url": pmu.url, "timeout_s": 3600}  # it is silent for as long as a busy machine takes over a reload
    async with Service(settings(source, PATIENT | {"name": "out"})) as service:
        historian = await bench.historian(service)
        for turn, name in enumerate(["", "one", "two", ""]):
            more = {"archive": {"folder": tmp_path / name}} if name else {}
            await service.reload(settings(source, KEPT | {"archive": bool(name)}, **more))
            flagged = 20 * turn + 12
            await pmu.play(range(20 * turn, 20 * turn + 20), {flagged: pmu.device.data(flagged, [INVALID, 0])})
            await historian.through(20 * turn + 19)
    assert (kept(tmp_path / "one", "output"), kept(tmp_path / "two", "output")) == (
        historian.data[20:40],
        historian.data[40:60],
    )
    row = succeed("quality", tmp_path / "one", "--pmus", 700).out.splitlines()[3].split()
    assert row[5:11] == ["95.000", "20", "19", "0", "1", "0"]
    assert row[14] == "1"


async def test_an_archived_output_is_restored_with_the_journal(bench, tmp_path):
    pmu, folders = await bench.pmu(), {name: {"folder": tmp_path / name} for name in ("archive", "journal")}
    sent = {tick: pmu.device.data(tick, [INVALID * (tick == 15), 0]) for tick in range(30)}
    async with Service(settings(pmu, KEPT, **folders)) as service:
        historian = await bench.historian(service)
        await pmu.play(range(30), sent)
        await historian.through(29)
    arguments = "journal", "restore", tmp_path / "journal", tmp_path / "archive", "-o", tmp_path / "back.pcap"
    succeed(*arguments, "--since", "2023-11-14T22:13:20.1")
    assert data_frames(tmp_path / "back.pcap") == list(sent.values())[10:]
    succeed(*arguments, "--name", "out", "--pmus", 700)
    assert [raw[14:-2] for raw in data_frames(tmp_path / "back.pcap")] == [raw[14:40] for raw in sent.values()]


@pytest.mark.posix
@pytest.mark.parametrize("fault", ["stall", "death"])
async def test_a_writer_that_stalls_or_dies_costs_counted_frames_and_never_the_stream(
    bench, tmp_path, logs, monkeypatch, fault
):
    for name, value in ("QUEUE_BYTES", 0), ("_PIPE_BYTES", 4096), ("_RESTART_S", 0.3):
        monkeypatch.setattr(archiving, name, value)
    pmu = await bench.pmu()
    async with Service(settings(pmu, archive={"folder": tmp_path})) as service:
        historian, scribe = await bench.historian(service), service._archiver._scribe.pid
        await pmu.play(range(5))
        await until(lambda: len(kept(tmp_path, "source")) == 5)
        os.kill(scribe, signal.SIGSTOP if fault == "stall" else signal.SIGKILL)
        tick = 5
        while not service.status().archive.drops:
            await pmu.play(range(tick, tick := tick + 20))
        assert len(await historian.through(tick - 1)) == tick
        assert said(logs, "cannot write the archive")
        if fault == "stall":
            os.kill(scribe, signal.SIGCONT)
        while service.status().archive.problem:
            await pmu.play(range(tick, tick := tick + 20))
        await historian.through(tick - 1)
    lost = tick - len(kept(tmp_path, "source"))
    assert 0 < lost <= service.status().archive.drops <= lost + 5  # a dead writer may not have reported its last write
    assert kept(tmp_path, "source")[-1] == pmu.device.data(tick - 1)


@pytest.mark.posix
async def test_a_stop_on_a_stalled_disk_owns_up(bench, tmp_path, logs, monkeypatch):
    monkeypatch.setattr(archiving, "_STOP_WAIT_S", 0.05)
    pmu = await bench.pmu()
    async with Service(settings(pmu, archive={"folder": tmp_path})) as service:
        os.kill(service._archiver._scribe.pid, signal.SIGSTOP)
        historian = await bench.historian(service)
        await pmu.play(range(10))
        await historian.through(9)
    assert said(logs, "the archive lost frames")[0]["frames"] == service.status().archive.drops == 10
    await asyncio.sleep(0.05)


async def test_settings_that_cannot_work_are_refused(bench, tmp_path):
    pmu = await bench.pmu()
    with pytest.raises(PdcFilterError, match=r"add an \[archive\] table"):
        settings(pmu, KEPT)
    (tmp_path / "archive.json").write_text("{}")
    with pytest.raises(PdcFilterError, match="not an archive's"):
        await bench.service(pmu, archive={"folder": tmp_path})
