"""The state and journal folders, when they are read-only or full, or hold something odd."""

import errno
import json
import os
import tempfile
from types import SimpleNamespace

import pytest

from c37118 import ConfigFrame
from pdc_filter.errors import PdcFilterError
from pdc_filter.service import state
from pdc_filter.service.resources import check_files, gather
from pdc_filter.service.state import StateFolder
from tests.support import wire
from tests.support.live import said, settings, until

FRAME = ConfigFrame(idcode=7, config=wire.config())
SOURCE = {"url": "tcp://:1/7"}


def refuse_with(code):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    return refuse


@pytest.fixture
def stored(tmp_path):
    folder = StateFolder(tmp_path)
    folder.start()
    folder.remember("a", FRAME)
    folder.stop()
    assert folder.recall("a") == FRAME
    return next(tmp_path.iterdir())


@pytest.mark.parametrize(
    "odd",
    [
        "[" * 100_000,
        "null",
        {"idcode": float("inf")},
        {"idcode": 70_000},
        {"idcode": -1},
        {"idcode": 7.5},
        {"frame_version": 99},
        {"frame_type": "DATA"},
        {"body": 5},
    ],
    ids=lambda odd: str(odd)[:24],
)
def test_an_odd_state_file_is_ignored_with_a_warning(stored, logs, odd):
    stored.write_text(odd if isinstance(odd, str) else json.dumps(json.loads(stored.read_text()) | odd))
    assert StateFolder(stored.parent).recall("a") is None
    assert said(logs, "ignoring an unreadable state file")


@pytest.mark.parametrize("make", [getattr(os, name) for name in ("mkdir", "mkfifo") if hasattr(os, name)])
def test_something_else_in_a_state_file_s_place_is_ignored(stored, logs, make):
    stored.unlink()
    make(stored)
    assert StateFolder(stored.parent).recall("a") is None
    assert said(logs, "ignoring an unreadable state file")


async def test_a_configuration_that_a_full_disk_refused_is_written_later(tmp_path, logs, monkeypatch):
    monkeypatch.setattr(state, "_RETRY_S", 0.01)
    folder = StateFolder(tmp_path)
    folder.start()
    with monkeypatch.context() as full:
        full.setattr(os, "fsync", refuse_with(errno.ENOSPC))
        folder.remember("a", FRAME)
        await until(lambda: said(logs, "cannot write to the state folder"))
    await until(lambda: folder.recall("a") == FRAME)
    folder.stop()
    assert len(said(logs, "cannot write to the state folder")) == 1


@pytest.mark.posix
def test_a_check_refuses_a_folder_on_a_read_only_disk(tmp_path, monkeypatch):
    monkeypatch.setattr(os, "access", lambda *_: False)
    given = settings(SOURCE, state_folder=tmp_path / "state")
    assert check_files(given) == {}  # it may be the service's user who can write there
    monkeypatch.setattr(os, "statvfs", lambda _: SimpleNamespace(f_flag=os.ST_RDONLY))
    with pytest.raises(PdcFilterError, match="is read-only"):
        check_files(given)


def test_a_read_only_folder_stops_the_start_and_a_full_one_draws_a_warning(tmp_path, logs, monkeypatch):
    given = settings(SOURCE, journal={"folder": tmp_path})
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse_with(errno.EROFS))
    with pytest.raises(PdcFilterError, match="journal folder: cannot write"):
        gather(given)
    monkeypatch.setattr(tempfile, "TemporaryFile", refuse_with(errno.ENOSPC))
    gather(given)
    assert said(logs, "cannot write in the journal folder for now")
