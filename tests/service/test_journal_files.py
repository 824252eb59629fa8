"""The journal's files, and its writer against a disk that is full or slow."""

import errno
import json
import os
import threading
from io import FileIO

import pytest

from pdc_filter.conditioning.notices import Stray
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.journal import Journal, Reader, files
from pdc_filter.service.journal.files import Folder, encode
from tests.support.live import said, until

OUTPUT = {"kind": "output", "output": "out", "idcode": 7, "sources": ["a"], "mirrors": True, "source_idcode": None}


def numbered(number):
    return {"kind": "dropped", "time": "2024-01-01T00:00:00.000000Z", "records": number}


def fill(path, numbers, max_bytes=1 << 20):
    folder = Folder(path, max_bytes)
    for number in numbers:
        folder.append(encode(numbered(number)), [OUTPUT])
    folder.close()


def numbers_in(path):
    return [record["records"] for record in Reader(path) if record["kind"] == "dropped"]


def stray(number):
    return Stray("a", bytes([number]) * 100, "test")


def test_a_stop_on_a_stalled_disk_counts_what_it_loses(tmp_path, logs, monkeypatch):
    stalled, released = threading.Event(), threading.Event()
    monkeypatch.setattr(files.os, "fsync", lambda _: stalled.set() or released.wait())
    monkeypatch.setattr("pdc_filter.service.journal.writer._STOP_WAIT_S", 0.05)
    journal = Journal(tmp_path, 1 << 20)
    journal.start()
    journal.notify(stray(0))
    assert stalled.wait(30)
    for number in range(1, 4):
        journal.notify(stray(number))
    journal.stop()
    released.set()
    assert journal.drops == said(logs, "the journal lost records")[0]["records"] == 3
    assert sum(record["kind"] == "stray" for record in Reader(tmp_path)) == 1


def test_rotation_keeps_the_newest_within_the_cap_and_touches_nothing_else(tmp_path):
    (tmp_path / "notes.txt").write_text("x" * 20_000)
    fill(tmp_path, range(1000), max_bytes=16_000)
    kept, journal = numbers_in(tmp_path), list(tmp_path.glob("journal-*"))
    assert kept == list(range(kept[0], 1000))
    assert 12_000 < sum(path.stat().st_size for path in journal) <= 16_000
    assert all(next(iter(Reader(path))) == OUTPUT for path in journal)
    assert (tmp_path / "notes.txt").exists()


def test_a_file_cut_at_any_byte_gives_its_whole_records(tmp_path):
    fill(tmp_path, range(3))
    (path,) = tmp_path.iterdir()
    whole = path.read_bytes()
    for size in range(len(whole)):
        path.write_bytes(whole[:size])
        assert numbers_in(tmp_path) == list(range(whole[:size].count(b"}") - 2))


def test_a_restart_after_a_torn_line_loses_only_that_line(tmp_path):
    fill(tmp_path, range(3))
    (path,) = tmp_path.iterdir()
    path.write_bytes(path.read_bytes()[:-10] + bytes(50))
    fill(tmp_path, [3])
    reader = Reader(tmp_path)
    assert [record["records"] for record in reader if "records" in record] == [0, 1, 3]
    assert reader.damaged == 1


def test_a_later_version_and_other_files_are_refused(tmp_path):
    with pytest.raises(PdcFilterError, match="holds no journal"):
        Reader(tmp_path)
    (other := tmp_path / "other.txt").write_text("hello")
    with pytest.raises(PdcFilterError, match="is not a journal"):
        list(Reader(other))
    (tmp_path / "journal-00000001.jsonl").write_text(json.dumps({"format": files.FORMAT, "version": 2}))
    with pytest.raises(PdcFilterError, match="version 2 journal; upgrade"):
        list(Reader(tmp_path))


@pytest.fixture
def disk(monkeypatch):
    class Disk(FileIO):
        """While it has a `fault`, a write stops after a few bytes."""

        fault, refusals = None, 0

        def write(self, data):
            if not Disk.fault:
                return super().write(data)
            Disk.refusals += 1
            super().write(data[:9])
            raise OSError(Disk.fault, os.strerror(Disk.fault))

    monkeypatch.setattr(files, "FileIO", Disk)
    return Disk


@pytest.mark.parametrize("fault", [errno.ENOSPC, errno.EFBIG, errno.EIO])
@pytest.mark.parametrize(("queued", "dropped"), [(10, 0), (14, 4)])
async def test_records_wait_out_a_failing_disk_and_only_the_overflow_is_dropped(
    tmp_path, logs, disk, fault, queued, dropped
):
    journal = Journal(tmp_path, 1 << 20, queue_bytes=16_000)
    journal.start()
    journal.notify(stray(0))
    await until(lambda: any(b"stray" in path.read_bytes() for path in tmp_path.iterdir()) and not journal._queue)
    disk.fault = fault
    for number in range(1, 1 + queued):
        journal.notify(stray(number))
    await until(lambda: disk.refusals >= 2)
    disk.fault = None
    journal.stop()

    reader = Reader(tmp_path)
    assert [int(record["frame"][:2], 16) for record in reader if record["kind"] == "stray"] == list(range(11))
    assert (journal.drops, sum(numbers_in(tmp_path)), reader.damaged) == (dropped, dropped, 0)
    assert len(said(logs, "cannot write the journal")) == 1


def test_what_a_full_disk_still_refuses_at_the_stop_is_counted(tmp_path, logs, disk):
    journal, disk.fault = Journal(tmp_path, 1 << 20), errno.ENOSPC
    journal.start()
    journal.notify(stray(0))
    journal.stop()
    assert journal.drops == said(logs, "the journal lost records")[0]["records"] == 1


def test_a_hung_disk_never_blocks_the_caller_and_the_queue_is_bounded(tmp_path, logs, monkeypatch):
    released, append = threading.Event(), Folder.append
    monkeypatch.setattr(Folder, "append", lambda *arguments: released.wait() and append(*arguments))
    journal = Journal(tmp_path, 1 << 20, queue_bytes=16_000)
    journal.start()
    for number in range(200):
        journal.notify(stray(number))
    released.set()
    journal.stop()
    written = [record for record in Reader(tmp_path) if record["kind"] == "stray"]
    assert (len(written), journal.drops, numbers_in(tmp_path)) == (10, 190, [190])
