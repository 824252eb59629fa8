import asyncio
import json
import socket
from dataclasses import replace

import numpy as np
import pytest

from c37118 import ConfigFrame, Configuration, Layout, PhasorChannel, PmuConfig, StreamInfo, TimeQuality
from c37118.aio import Server
from pdc_filter.archive.inspection.survey import MAX_PARTS
from pdc_filter.cli import main
from tests.support import packets as p
from tests.support.rig import Device

SOC = 1_700_000_000
PHASORS = PhasorChannel("VA"), PhasorChannel("IA", is_current=True)
CONFIG = Configuration((PmuConfig("[red]A\x1b[2J", 11, PHASORS), PmuConfig("Birch", 12, PHASORS[:1])), 30)
LAYOUT = Layout(CONFIG)
VALUES = np.array([230e3, 400, 115e3, 0.1, 0.2, 0.3, 60.0, 60.0, 0, 0])


def config_frame(config=CONFIG, idcode=7):
    return ConfigFrame(idcode=idcode, config=config).encode()


def frames(slots, stat=0, idcode=7, **options):
    return [LAYOUT.encode(idcode, *CONFIG.schedule.stamp(SOC * 30 + k), stat, VALUES, **options) for k in slots]


@pytest.fixture
def run(capsys):
    def run_command(*arguments):
        with pytest.raises(SystemExit) as ended:
            main(["inspect", *map(str, arguments)])
        return ended.value.code, *capsys.readouterr()

    return run_command


@pytest.fixture
def saved(tmp_path):
    def save(*parts, name="input"):
        (tmp_path / name).write_bytes(b"".join(parts))
        return tmp_path / name

    return save


def streams_of(result):
    assert result[0] == 0, result
    return json.loads(result[1])["streams"]


def test_capture_shows_rate_gaps_stat_and_channels(run, saved):
    sent = frames(range(30)) + frames(range(33, 40), [0x8000, 0x2200]) + frames(range(41, 60))
    (stream,) = streams_of(run(saved(config_frame(), *sent), "--json"))
    assert [stream[key] for key in ("idcode", "rate", "frames", "gaps", "missing_frames")] == [7, 30, 56, 2, 4]
    assert stream["longest_gaps"][0] == {"start": "2023-11-14T22:13:21.000Z", "frames": 3}
    assert stream["duration_s"] == 2
    counts = [{key: count for key, count in pmu["stat"].items() if count} for pmu in stream["pmus"]]
    assert counts == [{"good": 49, "test_mode_or_absent": 7}, {"good": 56, "sync_lost": 7, "data_modified": 7}]
    current = {"name": "IA", "quantity": "current", "phasor": True, "mean": 400, "unusable": 7}
    assert stream["pmus"][0]["channels"][1] == current


def test_text_says_the_same_and_names_stay_text(run, saved):
    status, out, err = run(saved(config_frame(), *frames([0, 1, 2, 2, 6, 7])))
    assert (status, err) == (0, "")
    for text in ("6 at 30 a second", "Lost      3 frames", "1 frame repeated", "230,000.0 V", r"[red]A\x1b[2J"):
        assert text in out


def test_of_many_pmus_the_troubled_ones_are_listed_and_the_rest_on_request(run, saved):
    device = Device(["V"] * 300)
    stat = np.where(np.arange(300) == 250, 0x8000, 0)
    path = saved(device.frame.encode(), *(device.data(tick, stat) for tick in range(3)))
    out = run(path)[1]
    assert out.count(" good") == 40
    assert device.config.pmus[250].station in out
    assert "--all lists its 300 PMUs" in out
    assert run(path, "--all")[1].count(" good") == 300


def test_every_stream_of_a_pcap_is_shown_with_its_arrival_times(run, saved):
    other = map(p.udp, [config_frame(idcode=8), *frames(range(3), idcode=8)])
    first, second = streams_of(run(saved(p.pcap([*p.tcp_run([config_frame(), *frames(range(5))]), *other])), "--json"))
    assert [(s["stream"], s["transport"], s["frames"]) for s in (first, second)] == [("7", "tcp", 5), ("8", "udp", 3)]
    expected = {"least_delay_s": 0.1 - 4 / 30, "most_delay_s": 0.02, "longest_pause_s": 0.02}
    assert first["arrival"] == pytest.approx(expected, abs=1e-5)


def test_file_without_a_configuration_shows_what_it_can(run, saved):
    path = saved(*frames(range(10, 100), 0x0800))
    status, out, _ = run(path)
    assert status == 0
    for text in ("no configuration frame", "--config-from", "usually 30 a second", "90 good, 90 trigger"):
        assert text in out
    (stream,) = streams_of(run(path, "--json", "--config-from", saved(config_frame(), name="config")))
    assert stream["pmus"][1]["station"] == "Birch"


def test_file_with_only_a_configuration_lists_its_channels(run, saved):
    status, out, err = run(saved(config_frame()))
    assert (status, "Birch" in out, "no data frames" in err) == (0, True, True)


def test_configuration_without_a_rate_is_named(run, saved):
    assert "DATA_RATE 0" in run(saved(config_frame(replace(CONFIG, data_rate=0)), *frames(range(5))))[1]


def test_leap_second_is_not_a_second_of_repeats(run, saved):
    sent = frames(range(30), time_quality=TimeQuality.LEAP_PENDING)
    sent += frames(range(60), time_quality=TimeQuality.LEAP_OCCURRED)
    (stream,) = streams_of(run(saved(config_frame(), *sent), "--json"))
    assert [stream[key] for key in ("duplicates", "gaps", "clock_jumps", "duration_s")] == [0, 0, 1, 3]


def test_each_configuration_is_a_part_up_to_a_limit(run, saved):
    configs = [replace(CONFIG, pmus=tuple(replace(pmu, config_count=k) for pmu in CONFIG.pmus)) for k in range(30)]
    path = saved(*(config_frame(config) + frames([k])[0] for k, config in enumerate(configs)))
    assert [stream["part"] for stream in streams_of(run(path, "--json"))] == [*range(1, MAX_PARTS), 30]


def test_truncation_is_a_warning_beside_the_result(run, saved):
    status, out, err = run(saved(config_frame(), *frames(range(5)), frames([5])[0][:20]), "--json")
    assert (status, json.loads(out)["streams"][0]["frames"]) == (0, 5)
    assert "truncated" in err


def test_table_says_how_it_was_understood(run, saved):
    rows = [f"{SOC + k / 50:.2f},230000.{k},{k / 10},50.01\n" for k in range(100) if k not in (40, 41)]
    path = saved("".join(["time,VA magnitude,VA angle,frequency\n", *rows]).encode(), name="table.csv")
    report = json.loads(run(path, "--json")[1])
    assert [report["streams"][0][key] for key in ("rate", "frames", "missing_frames")] == [50, 98, 2]
    assert report["understood"][0] in run(path)[1]


async def test_live_source_is_surveyed(run):
    server = Server("tcp://127.0.0.1:0")
    await server.start()
    server.set_config(StreamInfo(7, CONFIG))
    url = f"tcp://127.0.0.1:{server.endpoint.port}/7"
    running = asyncio.create_task(asyncio.to_thread(run, url, "--seconds", 0.5, "--json"))
    slot = 0
    while not running.done():
        for frame in frames([slot, slot + 2]):
            server.send(frame)
        slot += 3
        await asyncio.sleep(0.01)
    await server.close()
    (stream,) = streams_of(await running)
    assert stream["pmus"][1]["stat"]["good"] == stream["frames"] >= 2
    assert stream["gaps"] == pytest.approx(stream["frames"] / 2, abs=1)


def test_source_that_refuses_is_one_line(run):
    with socket.socket() as bound:
        bound.bind(("127.0.0.1", 0))
        status, out, err = run(f"tcp://127.0.0.1:{bound.getsockname()[1]}/7")
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert "refused" in err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [(["absent.pcap"], "no file"), (["absent.pcap", "--seconds", 1], "--seconds"), (["ftp://host/1"], "SCHEME")],
)
def test_mistakes_are_one_line(run, arguments, cause):
    status, _, err = run(*arguments)
    assert (bool(status), err.count("\n")) == (True, 1)
    assert cause in err
