"""One writer to an archive at a time."""

import os

import pytest

from pdc_filter.errors import PdcFilterError
from pdc_filter.history import turns


def test_a_folder_is_refused_until_its_writer_has_gone(tmp_path, monkeypatch):
    monkeypatch.setattr(turns, "_PATIENCE_S", 0.0)
    (tmp_path / "other").mkdir()
    first = turns.await_turn(tmp_path)
    with pytest.raises(PdcFilterError, match="another filter is writing there"):
        turns.await_turn(tmp_path)
    os.close(turns.await_turn(tmp_path / "other"))
    os.close(first)
    os.close(turns.await_turn(tmp_path))
