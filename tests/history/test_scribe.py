"""The archive on disk: what is written, what is deleted, and what a failing disk costs."""

import errno
import json
import os
import re
from io import FileIO

import pytest

from c37118.capture import CaptureReader
from pdc_filter.archive import open_recording
from pdc_filter.errors import PdcFilterError
from pdc_filter.history import captures, layout
from pdc_filter.history.keeper import Keeper, Limits
from tests.support.archives import DELAY_S, Run
from tests.support.recordings import data_frames
from tests.support.rig import START, Device, schedule

ANY_NAME = re.compile(".*")
SLOW = Device(["V"], rate=1)


def files(folder):
    return sorted(folder.glob("source-*/*/*Z.pcap.gz"))


def kept(folder):
    return [frame for path in files(folder) for frame in data_frames(path)]


@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_each_file_opens_alone_with_its_frames_and_their_arrivals(tmp_path, transport):
    wider = Device(["VI"], rate=1)
    run = Run(tmp_path).describe("a", SLOW, transport=transport).play(schedule("a", (0, 700), SLOW))
    run.describe("a", wider, transport=transport).play(schedule("a", (700, 1300), wider)).finish()
    entries = []
    for path in files(tmp_path):
        recording = open_recording(path)
        assert (recording.warnings, recording.streams[0].key.transport) == ([], transport)
        entries += [entry for entry in recording.entries() if isinstance(entry.frame, bytes)]
    assert len(files(tmp_path)) == 3
    assert [entry.frame for entry in entries] == [(SLOW if t < 700 else wider).data(t) for t in range(1300)]
    assert [round(entry.time_s - START, 5) for entry in entries] == [round(t + DELAY_S, 5) for t in range(1300)]


def test_the_largest_frame_is_kept_and_read_back(tmp_path):
    device = Device(["V" * 8188], rate=1)
    assert len(device.data(0)) > 65_500
    Run(tmp_path).describe("a", device).play(schedule("a", (0, 2), device)).finish()
    read = [frame for _, frame, _ in captures.read_back(tmp_path / "source-a", 0)]
    assert kept(tmp_path) == read == [device.data(0), device.data(1)]


@pytest.mark.parametrize("name", ["..", "a/../../b", "10.0.0.5:4712/7", "Süd.", "x" * 400])
def test_any_name_makes_one_folder_inside_the_archive(tmp_path, name):
    Run(tmp_path / "in").describe(name, SLOW).play(schedule(name, (0, 3), SLOW)).finish()
    assert (len(kept(tmp_path / "in")), len(list(tmp_path.iterdir()))) == (3, 1)
    assert layout.stream_names(tmp_path / "in", "source")[0][:100] == name[:100]


@pytest.mark.parametrize("limits", [Limits(keep_s=1500), Limits(max_bytes=100_000)])
def test_the_oldest_go_first_across_restarts_and_only_those_that_it_wrote(tmp_path, limits):
    day = tmp_path / "source-a" / layout.day_name(START)
    day.mkdir(parents=True)
    others = [day / "20231114T000000.000000Z.pcap.gz", day / "event.pcap.gz", tmp_path / "notes.txt"]
    for path in others:
        path.write_bytes(bytes(200_000))
        os.utime(path, (0, 0))
    for span in (0, 2000), (2000, 4000):
        Run(tmp_path, span[0], limits).describe("a", SLOW).play(schedule("a", span, SLOW)).finish()
        for path in set(files(tmp_path)) - set(others):
            os.utime(path, (0, list(CaptureReader(path))[-1].time_s))  # as a real clock would have left it
    assert all(path.stat().st_size == 200_000 for path in others)
    others[0].unlink()
    frames = kept(tmp_path)
    assert frames == [SLOW.data(tick) for tick in range(4000 - len(frames), 4000)]
    if limits.keep_s < 4000:
        assert 1500 <= len(frames) <= 1500 + layout.PERIOD_S
    else:
        assert 80_000 < sum(path.stat().st_size for path in files(tmp_path)) <= 100_000


def test_a_damaged_manifest_deletes_nothing_outside_its_folder(tmp_path):
    (folder := tmp_path / "in").mkdir()
    (other := tmp_path / "other.pcap").write_text("kept")
    (folder / "list").write_text(f"../other.pcap\n{other}\n\n\0.x\n.")
    Keeper(folder / "list", Limits(max_bytes=0), ANY_NAME).prune(0.0)
    assert other.exists()


def test_a_manifest_is_believed_only_about_captures(tmp_path):
    layout.mark(tmp_path)
    (tmp_path / layout.MANIFEST).write_text("report.pdf")
    (tmp_path / "report.pdf").write_text("kept")
    Run(tmp_path, limits=Limits(max_bytes=1)).finish()
    assert (tmp_path / "report.pdf").exists()


def test_a_file_that_cannot_be_deleted_is_reported_and_costs_no_newer_one(tmp_path, monkeypatch):
    keeper = Keeper(tmp_path / "list", Limits(max_bytes=150), ANY_NAME)
    for name in "ab":
        (path := tmp_path / f"{name}.pcap").write_bytes(bytes(100))
        keeper.add(path)
        keeper.note(path, 100, 0.0, is_open=False)

    def refuse(path, missing_ok):
        assert path.stem == "a"
        raise PermissionError

    monkeypatch.setattr(type(path), "unlink", refuse)
    keeper.prune(0.0)
    assert keeper.refusal is not None


def test_files_that_were_moved_away_stop_counting(tmp_path):
    keeper = Keeper(tmp_path / "list", Limits(max_bytes=250), ANY_NAME)
    for name in "abc":
        (path := tmp_path / f"{name}.pcap").write_bytes(bytes(100))
        keeper.add(path)
        keeper.note(path, 100, 0.0, is_open=False)
    (tmp_path / "b.pcap").unlink()
    keeper.prune(0.0)
    assert sorted(path.stem for path in tmp_path.glob("*.pcap")) == ["a", "c"]


def test_a_full_disk_costs_counted_frames_and_leaves_every_file_whole(tmp_path, monkeypatch):
    class Disk(FileIO):
        def write(self, data):
            if 10 <= run.now_s < 20:
                super().write(data[:5])
                raise OSError(errno.ENOSPC, "No space left on device")
            return super().write(data)

    monkeypatch.setattr(captures, "FileIO", Disk)
    run = Run(tmp_path).describe("a", SLOW)
    run.play(schedule("a", (0, 30), SLOW)).finish()
    assert kept(tmp_path) == [SLOW.data(tick) for tick in (*range(9), *range(19, 30))]
    assert [open_recording(path).warnings for path in files(tmp_path)] == [[], []]
    assert run.reports[-1][:2] == (30, 10)
    assert "No space" in run.reports[12].problem


def test_a_later_release_s_archive_is_not_written_to(tmp_path):
    (tmp_path / layout.MARKER).write_text(json.dumps({"format": layout.FORMAT, "version": 2}))
    with pytest.raises(PdcFilterError, match="version 2 archive; upgrade"):
        Run(tmp_path)


def test_a_window_needs_only_the_files_around_it(tmp_path):
    Run(tmp_path).describe("a", SLOW).play(schedule("a", (0, 6000), SLOW)).finish()
    found = layout.captures_stamped(tmp_path / "source-a", START + 3000, START + 3060)
    assert [SLOW.data(3030) in data_frames(path) for path in found] == [True]
