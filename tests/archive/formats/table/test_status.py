"""Which rows a status flags, and whose values it speaks for."""

import numpy as np
import pytest

from pdc_filter.errors import PdcFilterError
from tests.support.recordings import succeed
from tests.support.table_forms import with_status
from tests.support.tables import HEADER, impute, numbers, read, read_path, text, truth


def missing(found):
    return np.argwhere(np.isnan(found.values)).tolist()


@pytest.mark.parametrize(
    ("name", "late"), [("Bay 7 status", "32768"), ("Status", "c000"), ("Status", "6030"), ("Quality", "3")]
)
def test_a_status_that_is_all_zero_at_first_still_flags(tmp_path, name, late):
    content = text(range(4200), f"{HEADER},{name}", row=lambda n: f"{numbers(n % 50)},{late if n == 4150 else 0}")
    assert missing(read(tmp_path, content)) == [[4150, 0], [4150, 1], [4150, 2]]


@pytest.mark.parametrize(
    ("good", "other", "stat"),
    [(0, 6030, 0x6030), (0, 2030, 0x2030), (0, 8192, 8192), (8688, 8688, 8688), (0, "1f0", 0x1F0), (0, 4096, 4096)],
)
def test_digits_alone_are_in_the_base_that_makes_them_stat_words(tmp_path, good, other, stat):
    assert read(tmp_path, with_status("Status", good, other)).stat[5, 0] == stat


@pytest.mark.parametrize(
    "names",
    [
        "North V mag,North V ang,North f,North status,South V mag,South V ang,South f,Sud status",
        "V1 mag,V1 ang,Freq1,Alpha status,V2 mag,V2 ang,Freq2,Bravo status",
    ],
)
@pytest.mark.parametrize("flagged", [0, 1])
def test_one_pmu_s_flag_leaves_the_other_s_values(tmp_path, names, flagged):
    def row(n):
        return ",".join(f"{numbers(n)},{32768 * (n == 5 and pmu == flagged)}" for pmu in (0, 1))

    found = read(tmp_path, text(header=f"Time,{names}", row=row))
    assert missing(found) == [[5, 3 * flagged + channel] for channel in range(3)]


@pytest.mark.parametrize("name", ["Status", "Alpha status"])
def test_a_lone_status_that_may_be_one_pmu_s_needs_the_option(tmp_path, name):
    header = f"Time,V1 mag,V1 ang,Freq1,{name},V2 mag,V2 ang,Freq2"
    content = text(header=header, row=lambda n: f"{numbers(n)},{32768 * (n == 5)},{numbers(n)}")
    with pytest.raises(PdcFilterError, match=f"'{name}' speaks for.*--column '#5=stat'"):
        read(tmp_path, content)
    assert len(missing(read(tmp_path, content, roles=(("#5", "stat"),)))) == 6


@pytest.mark.parametrize("statuses", [(), ("North status", "South status")])
def test_a_pmu_needs_no_frequency_of_its_own(tmp_path, statuses):
    header = ",".join(["Time,North V mag,North V ang,North f,South V mag,South V ang", *statuses])
    found = read(tmp_path, text(header=header, row=lambda n: f"{numbers(n)},{numbers(n)[:-7]}" + ",0" * len(statuses)))
    assert found.catalog.channels.pmu.tolist() == [0, 0, 0, 1, 1]
    assert found.catalog.pmu_names == ["North", "South"]


def test_the_flags_of_a_packet_are_no_status(tmp_path):
    found = read(tmp_path, text(header=f"{HEADER},ip_flags,ip_length", row=lambda n: f"{numbers(n)},DF,116"))
    assert "Status: none" in found.described
    assert len(found.catalog.channels) == 3


def test_passed_values_survive_a_change_of_format(tmp_path):
    found = read(tmp_path, with_status("STAT", 0xE1F0, 0xE1F0))
    succeed("impute", found.table.path, "-o", tmp_path / "mid.PmuCapture", "--pass-code", "11")
    succeed("convert", tmp_path / "mid.PmuCapture", "-o", tmp_path / "out.csv")
    chunk = next(read_path(tmp_path / "out.csv").table.recorded_chunks())
    np.testing.assert_allclose(chunk.values[:, :3], truth(), rtol=1e-6)
    assert set(chunk.stat.ravel()) == {0xE1F0}


def test_an_added_row_holds_the_other_columns_and_says_all_only_if_none_stays_empty(tmp_path):
    frames = [*range(10), *range(11, 40)]
    content = text(frames, f"{HEADER},P [MW],Breaker", row=lambda n: f"{numbers(n)},{50 + n % 7 / 10},closed")
    assert impute(read(tmp_path, content))[11][4:] == ["50.2", "closed", "all"]
    content = text(frames, f"{HEADER},Packet", row=lambda n: f"{numbers(n)},{n + 700}")
    assert impute(read(tmp_path, content), name="b.csv")[11][4:] == ["", "VA Magnitude|VA Angle|Frequency"]
