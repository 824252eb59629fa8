"""`commission` finds each kind of miswiring, takes nothing else for it, and prints tables that mend it."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from c37118.capture import CaptureFormat, CaptureWriter, StreamKey
from c37118.capture.records import Endpoint
from pdc_filter.archive import open_recording
from pdc_filter.cli import main
from tests.support.miswired import Fleet
from tests.support.rig import START
from tests.support.three_phase_device import NAMES, A

UNNAMED = [""] * 6


def run(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(arguments)
    return stop.value.code


@pytest.fixture
def commission(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)

    def examine(fleet, *options):
        Path("in.bin").write_bytes(b"".join(fleet.frames()))
        capsys.readouterr()
        assert run("commission", "in.bin", *options) == 0
        printed = capsys.readouterr().out
        return json.loads(printed) if "--json" in options else printed

    return examine


def kinds(report):
    return sorted((found["idcode"], found["kind"]) for found in report["findings"])


def mended(commission, fleet):
    """The phasors, once the printed tables are applied. Nothing is then left to find."""
    Path("fix.toml").write_text(commission(fleet))
    assert commission(fleet, "--json", "--corrections", "fix.toml")["findings"] == []
    assert run("convert", "in.bin", "-o", "out.bin", "--corrections", "fix.toml") == 0
    values = np.concatenate([chunk.values for chunk in open_recording("out.bin").one_stream().chunks()])
    count = fleet.phasors[0].size
    return (values[:, :count] * np.exp(1j * values[:, count : 2 * count])).reshape(fleet.phasors.shape)


@settings(max_examples=25)
@given(
    names=st.sampled_from([NAMES, UNNAMED]),
    crossed=st.sampled_from([(), (1, 2), (0, 1), (0, 2)]),
    crossed_sets=st.sampled_from([(0,), (3,), (0, 3)]),
    channel=st.integers(0, 5),
    gain=st.sampled_from([1, -1, 0.6, 2, 1.25, 3**0.5]),
    seed=st.integers(0, 9),
)
def test_any_miswiring_of_the_phases_is_found_and_mended(commission, names, crossed, crossed_sets, channel, gain, seed):
    fleet = Fleet(4, 12, 10, seed, names)
    truth = fleet.phasors.copy()
    sent = fleet.phasors[:, 2]
    sent[:, channel] *= gain
    for first in crossed_sets if crossed else ():
        sent[:, first + np.array(crossed)] = sent[:, first + np.array(crossed[::-1])]
    expected = ["phase_order"] * len(crossed_sets) * bool(crossed) + ["polarity"] * (gain < 0)
    expected += ["ratio"] * (abs(gain) != 1)
    assert kinds(commission(fleet, "--json")) == [(103, kind) for kind in expected]
    if expected:
        assert abs(mended(commission, fleet) / truth - 1).max() < 0.025


def fault(fleet):
    fleet.phasors[150:400, :, [0, 3]] *= [0.4, -6]


def light_load(fleet):
    fleet.phasors[:, 1, 3:] *= [0.02, -0.01, 0.015j]


def open_line(fleet):
    fleet.phasors[:, 1, 3:] = 0
    fleet.phasors[200:, 2, 3:] = 0


def unbalanced_feeder(fleet):
    fleet.phasors[:, 1] *= [0.05, 0.05, 0.05, 1.3, 1, 0.97]


def all_three_ratios(fleet):
    fleet.phasors[:, 1, 3:] *= -0.6


def holes(fleet):
    fleet.stat[::3, 1] = fleet.stat[100:500, 2] = 0x8000
    fleet.phasors[fleet.stat > 0] = 0


@pytest.mark.parametrize("change", [fault, light_load, open_line, unbalanced_feeder, all_three_ratios, holes])
@pytest.mark.parametrize("names", [NAMES, UNNAMED], ids=["named", "unnamed"])
def test_what_the_grid_does_is_not_miswiring(commission, change, names):
    fleet = Fleet(names=names)
    change(fleet)
    report = commission(fleet, "--json")
    assert report["tables"] == []
    assert {found["confidence"] for found in report["findings"]} <= ({"possible"} if names is UNNAMED else set())
    assert "all three phases" in report["cannot_know"][0]


def in_degrees(fleet):
    fleet.angle_unit[1] = 180 / np.pi


def typed_as_current(fleet):
    phasors = fleet.pmus[1].phasors
    fleet.describe(1, phasors=(replace(phasors[0], is_current=True), *phasors[1:]))


def shifted(fleet):
    fleet.phasors[:, 1] *= np.exp(-1j * np.pi / 6)


def from_the_factory(fleet):
    fleet.describe(1, idcode=101, station="BUS 0")


@pytest.mark.parametrize(
    ("change", "found"),
    [
        (in_degrees, [(102, "degrees")]),
        (typed_as_current, [(102, "type")]),
        (shifted, [(102, "phase_shift")]),
        (from_the_factory, [(101, "duplicate_idcode"), (101, "duplicate_name")]),
    ],
)
def test_the_other_kinds_that_a_table_mends(commission, change, found):
    fleet = Fleet()
    truth = fleet.phasors.copy()
    change(fleet)
    assert kinds(commission(fleet, "--json")) == found
    assert abs(mended(commission, fleet) / truth - 1).max() < 1e-5


@pytest.mark.parametrize(
    ("part", "place", "value", "kind", "words"),
    [
        ("frequency_hz", np.s_[:, 1], lambda _: 60, "frequency", "stays at 60.000"),
        ("frequency_hz", np.s_[:, 1], lambda hz: 120 - hz, "frequency", "the other way"),
        ("frequency_hz", np.s_[:, 1], lambda hz: hz - 10, "frequency", "FNOM"),
        ("phasors", np.s_[:, 1, 4], lambda _: 0, "dead", "nothing in IB"),
        ("phasors", np.s_[:, 1, :3], lambda _: 0, "dead", "current flows with no voltage"),
        ("phasors", np.s_[:, 1, 2], lambda _: np.nan, "dead", "never a value in VC"),
        ("phasors", np.s_[:, 1, 0], lambda phasors: phasors[0], "frozen", "VA never changes"),
        ("phasors", np.s_[:, 1], lambda phasors: phasors[0], "frozen", "never changes"),
        ("stat", np.s_[:, 1], lambda _: 0x8000, "dead", "every block is flagged"),
        ("stat", np.s_[:, 1], lambda _: 0x2000, "clock_offset", "not synchronised"),
    ],
)
def test_the_kinds_that_only_the_device_can_mend(commission, part, place, value, kind, words):
    fleet = Fleet()
    getattr(fleet, part)[place] = value(getattr(fleet, part)[place])
    report = commission(fleet, "--json")
    assert (kinds(report), report["tables"]) == ([(102, kind)], [])
    assert words in report["findings"][0]["message"]


@pytest.mark.parametrize("late_s", [1, -3, 18])
def test_a_clock_offset_is_measured(commission, late_s):
    fleet = Fleet(seconds=100, rate=10)
    for array in fleet.phasors, fleet.frequency_hz:
        array[:, 1] = np.roll(array[:, 1], 10 * late_s, axis=0)
    fleet.phasors, fleet.frequency_hz, fleet.stat = fleet.phasors[200:], fleet.frequency_hz[200:], fleet.stat[200:]
    (found,) = commission(fleet, "--json")["findings"]
    assert f"stamped {abs(late_s):.1f} s {'later' if late_s > 0 else 'earlier'}" in found["message"]


@pytest.mark.parametrize(("factors", "is_wrong"), [((1, 1, 3), False), ((3**0.5 * 1j ** (1 / 3), 1, 1), True)])
def test_a_sequence_channel_is_compared_with_its_phases(commission, factors, is_wrong):
    fleet = Fleet(2)
    volts = fleet.phasors[..., :3] * [1, 0.96, 1]
    fleet.phasors = np.concatenate([volts, volts @ [[1, 1, 1], [A, A * A, 1], [A * A, A, 1]] / 3], axis=2)
    truth = fleet.phasors.copy()
    fleet.phasors[:, 1, 3:] *= factors
    for pmu in 0, 1:
        names = "VA", "VB", "VC", "V1", "V2", "V0"
        fleet.describe(pmu, phasors=tuple(replace(fleet.pmus[0].phasors[0], name=name) for name in names))
    assert kinds(commission(fleet, "--json")) == [(102, "sequence")] * is_wrong
    if is_wrong:
        assert abs(mended(commission, fleet) / truth - 1).max() < 1e-4


def test_a_name_from_a_device_stays_text(commission):
    fleet = Fleet(2, names=['A"\n', "B  \\", "\x1b[2J", "#1", "x", "X"])
    fleet.describe(1, station="\n[[output]]")
    truth = fleet.phasors.copy()
    fleet.phasors[:, 1] = truth[:, 1][:, [0, 2, 1, 3, 5, 4]]
    assert "\x1b" not in commission(fleet)
    assert abs(mended(commission, fleet) / truth - 1).max() < 1e-5


def test_reversed_voltages_are_mended_without_their_currents(commission):
    fleet = Fleet()
    truth = fleet.phasors.copy()
    fleet.phasors[:, 1, :3] *= -1
    assert abs(mended(commission, fleet) / truth - 1).max() < 1e-5


@pytest.mark.parametrize(("factors", "words"), [([1, -1, 0.6], "make no three-phase set"), ([A, A, A], "rolled on")])
def test_what_cannot_be_told_from_the_grid_is_listed(commission, factors, words):
    fleet = Fleet(names=UNNAMED)
    fleet.phasors[:, 1, 3:] *= factors
    (unchecked,) = commission(fleet, "--json")["unchecked"]
    assert (unchecked["idcode"], words in unchecked["message"]) == (102, True)


def test_the_tables_of_sources_that_share_an_idcode_say_whose_they_are(commission, capsys):
    with Path("two.pcap").open("wb") as file:
        writer = CaptureWriter(file, CaptureFormat("pcap"))
        for host in 1, 2:
            fleet = Fleet(1)
            fleet.phasors[:, 0, host] *= -1
            for slot, raw in enumerate(fleet.frames()):
                writer.write(
                    StreamKey(7, "udp", Endpoint(f"192.0.2.{host}", 4713), Endpoint("192.0.2.9", 5000)),
                    START + slot / 30,
                    raw,
                )
    assert run("commission", "two.pcap") == 0
    Path("fix.toml").write_text(capsys.readouterr().out)
    assert run("commission", "two.pcap", "--json", "--corrections", "fix.toml") == 0
    assert json.loads(capsys.readouterr().out)["findings"] == []
