"""Folders and archives as inputs, and cutting any input by time and by PMU."""

import json

import numpy as np
import pytest

from pdc_filter.archive import open_recording
from tests.support.archives import Run, iso, window
from tests.support.recordings import (
    data_frames,
    refusal,
    stream_of,
    succeed,
    write_csv,
    write_pcap,
    write_raw,
)
from tests.support.rig import MODIFIED, START, Device, schedule

NORTH, SOUTH = Device(["VI", "V"], rate=2), Device(["V"], rate=2, idcode=8)


@pytest.fixture(scope="module")
def archive(tmp_path_factory):
    """The first file ends at 400 s. North loses the frame of 410 s."""
    folder = tmp_path_factory.mktemp("archive")
    run = Run(folder).describe("north", NORTH).describe("south", SOUTH)
    run.play(schedule("north", (0, 1200), NORTH, [820]) + schedule("south", (0, 1200), SOUTH)).finish()
    Run(folder).describe("out", NORTH, "output").play(schedule("out", (0, 20), NORTH), "output").finish()
    return folder


def cut(tmp_path, *arguments, command="convert"):
    succeed(command, *arguments, "-o", tmp_path / "cut.pcap")
    return data_frames(tmp_path / "cut.pcap")


def frames(device, ticks):
    return [device.data(tick) for tick in ticks]


def test_a_stream_of_an_archive_is_chosen_by_name_or_by_its_pmus(archive, tmp_path):
    assert cut(tmp_path, archive, "--source", "south", *window(390, 420)) == frames(SOUTH, range(780, 840))
    assert cut(tmp_path, archive, "--pmus", 800, "--since", iso(1190)) == frames(SOUTH, range(2380, 2400))
    assert cut(tmp_path, archive, "--name", "out") == frames(NORTH, range(40))
    assert "--source north, south, or --name out" in refusal("inspect", archive)
    assert "north has 700, south has 800" in refusal("inspect", archive, "--pmus", "700,800")
    in_gap = refusal("inspect", archive, "--source", "north", *window(410, 410.5))
    assert "gap from 2023-11-14T22:20:09.500Z to 2023-11-14T22:20:10.500Z" in in_gap
    assert "no source called 'west'" in refusal("inspect", archive, "--source", "west")


@pytest.mark.parametrize("command", ["impute", "condition"])
def test_a_window_is_repaired(archive, tmp_path, command):
    got = cut(tmp_path, archive, "--source", "north", *window(380, 420), command=command)
    assert got[:60] + got[61:] == frames(NORTH, (tick for tick in range(760, 840) if tick != 820))
    assert (NORTH.layout.stat(got[60]) == MODIFIED).all()


def test_one_command_gives_an_event_as_comtrade(archive, tmp_path):
    succeed("convert", archive, "--pmus", 701, *window(395, 405), "-o", tmp_path / "event.cfg")
    stream = open_recording(tmp_path / "event.cfg").one_stream()
    (chunk,) = stream.chunks()
    assert (list(stream.catalog.pmu_names), (chunk.slots - 2 * START).tolist()) == (["PMU 701"], list(range(790, 810)))
    np.testing.assert_allclose(chunk.values[0, 0], NORTH.truth(790)[2], rtol=1e-6)


@pytest.mark.parametrize("span", [(-900, -800), (1300, 1310), (10**6, 10**6 + 1), (410, 410.5)])
def test_a_window_with_no_data_says_what_there_is(archive, tmp_path, span):
    said = refusal("convert", archive, "--source", "north", *window(*span), "-o", tmp_path / "cut.csv")
    assert "runs from 2023-11-14T22:13:20.000Z to 2023-11-14T22:33:19.500Z" in said
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("host_s", [-(10**7), 200, 10**7])
def test_a_window_is_of_timestamps_whatever_the_host_s_clock_said(tmp_path, host_s):
    Run(tmp_path / "in", host_s=host_s).describe("a", SOUTH).play(schedule("a", (0, 900), SOUTH)).finish()
    assert cut(tmp_path, tmp_path / "in", *window(390, 420)) == frames(SOUTH, range(780, 840))


@pytest.mark.parametrize("write", [write_raw, write_pcap])
def test_a_folder_is_read_in_time_order_without_repeats_and_one_configuration_serves_it(tmp_path, write):
    (folder := tmp_path / "in").mkdir()
    write(folder / "part9", stream_of(NORTH, range(100)))
    write(folder / "part10", stream_of(NORTH, range(98, 200))[1:])
    write(folder / "part11", stream_of(NORTH, range(200, 300))[1:])
    (folder / "notes.txt").write_text("from the substation")
    assert cut(tmp_path, folder) == frames(NORTH, range(300))
    assert cut(tmp_path, folder, *window(130, 140)) == frames(NORTH, range(260, 280))
    (report,) = json.loads(succeed("inspect", folder, "--json", "--until", iso(125)).out)["streams"]
    assert (report["frames"], report["missing_frames"], report["configured"]) == (250, 0, True)


def test_a_window_after_a_change_has_only_the_new_configuration(tmp_path):
    wider = Device(["VII"], rate=2)
    path = write_raw(tmp_path / "in.bin", stream_of(NORTH, range(20)) + stream_of(wider, range(20, 40)))
    assert cut(tmp_path, path, "--since", iso(15)) == frames(wider, range(30, 40))
    assert [frame.config for frame in open_recording(tmp_path / "cut.pcap").streams[0].configs] == [wider.config]


def test_two_devices_of_one_idcode_are_not_spliced(tmp_path):
    write_raw(tmp_path / "in" / "a.bin", stream_of(NORTH, range(100)))
    write_raw(tmp_path / "in" / "b.bin", stream_of(Device(["V"], rate=2), range(100)))
    assert "cover the same time" in refusal("convert", tmp_path / "in", "-o", tmp_path / "cut.pcap")


def test_tables_are_joined_and_cut_too(tmp_path):
    device = Device()
    write_csv(tmp_path / "in" / "b.csv", device, range(91))
    write_csv(tmp_path / "in" / "a.csv", device, range(90, 180))
    succeed("convert", tmp_path / "in", *window(2, 4), "-o", tmp_path / "cut.csv")
    (chunk,) = open_recording(tmp_path / "cut.csv").one_stream().chunks()
    assert (chunk.slots - 30 * START).tolist() == list(range(60, 120))
    np.testing.assert_allclose(chunk.values[:, 0], [device.truth(tick)[0] for tick in range(60, 120)])
    assert "to 2023-11-14T22:13:25.966Z" in refusal("inspect", tmp_path / "in", "--since", iso(9))


def test_a_table_is_cut_to_pmus_as_its_capture_is(tmp_path):
    succeed("convert", write_raw(tmp_path / "in.bin", stream_of(NORTH, range(60))), "-o", tmp_path / "in.csv")
    for suffix, idcode in ("bin", 701), ("csv", 2):
        succeed("convert", tmp_path / f"in.{suffix}", "--pmus", idcode, "-o", tmp_path / f"{suffix}.csv")
    chunks = [next(open_recording(tmp_path / f"{suffix}.csv").one_stream().chunks()) for suffix in ("bin", "csv")]
    assert chunks[0].values.shape == (60, 4)
    np.testing.assert_allclose(chunks[0].values, chunks[1].values, rtol=1e-6)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        (("--pmus", 5), "has no PMU 5; give --pmus some of 700, 701"),
        (("--pmus", "north"), "not an IDCODE"),
        (("--since", "noon"), "not a time"),
        (window(5, 5), "--since must be before --until"),
        (("--source", "a"), "is not an archive"),
    ],
)
def test_a_mistake_gets_one_line(tmp_path, options, words):
    path = write_raw(tmp_path / "in.bin", stream_of(NORTH, range(20)))
    assert words in refusal("convert", path, *options, "-o", tmp_path / "cut.pcap")
