"""The page of `impute --report` says what its summary says, for partial fills, folders and reruns."""

import html
import re
from pathlib import Path

import pytest

from pdc_filter.cli import main
from tests.support.rig import MODIFIED, Device


@pytest.fixture
def impute(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        """What it prints, and the page's text."""
        with pytest.raises(SystemExit):
            main(["impute", *arguments, "--jobs", "1", "--report", "page.html"])
        body = re.search("<main>(.*)</main>", Path("page.html").read_text(), re.DOTALL)[1]
        return capsys.readouterr().out, html.unescape(re.sub("(<[^>]*>)+", " ", body))

    return run


def record(name, ticks, data=None):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(Device().frame.encode() + b"".join(map(data or Device().data, ticks)))


def test_a_partial_fill_is_called_so(impute):
    def data(tick):
        values = Device().truth(tick)
        values[[1, 5] if 100 <= tick < 200 else []] = float("nan")
        values[[0, 4] if 150 <= tick < 153 else []] = float("nan")
        return Device().data(tick, values=values)

    record("in.bin", range(300), data)
    printed, page = impute("in.bin", "-o", "out.bin")
    assert "100 left without (3 of them filled in part)" in printed
    assert "0 were made whole, 3 were filled in part, and 97 not at all" in page


def test_earlier_estimates_are_counted_apart(impute):
    record("in.bin", range(100), lambda tick: Device().data(tick, MODIFIED * (tick % 10 == 5)))
    _, page = impute("in.bin", "-o", "out.bin")
    assert "No PMU block needed repair" in page
    assert "90.00% available before 10.00% came with STAT bit 9" in page


def test_a_folder_names_its_files_in_time_order_and_a_rerun_keeps_the_page(impute):
    for number in 9, 10, 11:
        record(f"in/north/part{number}.bin", range(60 * number, 60 * number + 60))
    record("in/south/part9.bin", [*range(540, 570), *range(571, 600)])
    Path("in/broken.pcap").write_bytes(b"\0\1\2" * 9)
    _, page = impute("in", "-o", "out")
    assert "north/part9.bin north/part10.bin north/part11.bin No PMU block needed repair. 6 s of 2 PMUs" in page
    assert "south/part9.bin 2 PMU blocks needed repair" in page
    assert "not repaired: broken.pcap" in page
    printed, again = impute("in", "-o", "out")
    assert "kept page.html" in printed
    assert again == page
