"""The names that known programs give their columns."""

import numpy as np
import pytest

from pdc_filter.archive.interpret.dialects import read_point_tags
from pdc_filter.recovery.channels import Kind
from tests.support.tables import (
    FRAMES,
    SECOND,
    degrees,
    impute,
    iso,
    numbers,
    read,
    read_path,
    rewrite,
    text,
    truth,
    volts,
    without,
)

TAGS = {
    "classic": "ORG_N-PM1:SELI ORG_N-PA1:SELIH ORG_N:SELF ORG_N:SELDF ORG_N:SELS ORG_N:SELA1 ORG_N:SELD1",
    "no maker": "ORG_N-PM1:I ORG_N-PA1:IH ORG_N:F ORG_N:DF ORG_N:S ORG_N:A1 ORG_N:D1",
    "acronyms": "ORG_N-PM1:IPHM ORG_N-PA1:IPHA ORG_N:FREQ ORG_N:DFDT ORG_N:FLAG ORG_N:ALOG1 ORG_N:DIGI1",
    "verbose": "ORG_N-PM1:PosSeq_CurrentMagnitude ORG_N-PA1:PosSeq_CurrentAngle ORG_N:Frequency "
    "ORG_N:DeltaFrequency ORG_N:StatusFlags ORG_N:Analog1 ORG_N:Digital1",
    "labels": "ORG_N:L-2_IA_230.MAG ORG_N:L-2_IA_230.ANG ORG_N:FREQ ORG_N:DFDT ORG_N:FLAG ORG_N:ALOG01 ORG_N:DIGI01",
    "hyphens": "ORG_N-L-2_I1:MAG ORG_N-L-2_I1:ANG ORG_N:FREQ ORG_N:DFDT ORG_N:FLAG ORG_N:ALOG1 ORG_N:QUAL",
}


@pytest.mark.parametrize("device", ["ORG_N", "ORG_PDC!BAY-2"])
@pytest.mark.parametrize("tags", TAGS.values(), ids=TAGS)
def test_point_tags_name_their_device_and_signal(tags, device):
    signals = read_point_tags(tags.replace("ORG_N", device).split())
    roles = ["magnitude", "angle", "frequency", "rocof", "stat", "other", "other"]
    assert [signal.role for signal in signals] == roles
    assert {signal.device for signal in signals} == {device}
    assert signals[0].quantity == "current"


def test_signal_references_are_point_tags_too():
    signals = read_point_tags(["N-PM2", "N-PA2", "N-FQ", "N-SF"])
    assert [(signal.role, signal.phasor) for signal in signals] == [
        ("magnitude", "2"),
        ("angle", "2"),
        ("frequency", ""),
        ("stat", ""),
    ]


def test_plain_names_are_no_point_tags():
    assert read_point_tags(["North:VA mag", "North:VA ang", "North:FREQ"]) == [None] * 3


def two_pmus(frame):
    return f"{numbers(frame)},{numbers(frame + 100)}"


def seconds(frame):
    return f"{frame / 30:.6f}"


def quoted_row(*cells):
    return ",".join(f'"{cell}"' for cell in cells)


HEADERS = {
    "old tags with descriptions": "Time,[1] O_A-PM1:ABBV,[2] O_A-PA1:ABBVH,[3] O_A:ABBF,O_B-PM1:V,O_B-PA1:VH,O_B:F\n"
    ",Delta bus,Delta bus,Delta frequency,Bus,Bus,Frequency",
    "new tags": "Time,O_A:B_V1.MAG,O_A:B_V1.ANG,O_A:FREQ,O_B:B_V1.MAG,O_B:B_V1.ANG,O_B:FREQ",
    "old tags after R": "Time,X.1..O_A.PM1.ABBV,X.2..O_A.PA1.ABBVH,X.3..O_A.ABBF,O_B.PM1.V,O_B.PA1.VH,O_B.F",
    "a maker that ends in D": "Time,O_A-PM1:MCDV,O_A-PA1:MCDVH,O_A:MCDF,O_B-PM1:MCDV,O_B-PA1:MCDVH,O_B:MCDF",
    "JSIS": "Time,S1,S2,S3,S4,S5,S6\nType,VPM,VPA,F,VPM,VPA,F\nSecond,V,DEG,Hz,V,DEG,Hz\nTime,A,A,A,B,B,B",
    "PowerFactory": "Results,Bus 1,Bus 1,Bus 1,Bus 2,Bus 2,Bus 2\n"
    + quoted_row("b:tnow in s", *["m:U1 in V", "m:phiu in deg", "m:fehz in Hz"] * 2),
    "PowerFactory's descriptions": "All calculations,Bus 1,Bus 1,Bus 1,Bus 2,Bus 2,Bus 2\n"
    + quoted_row("Time in s", *["U1, Magnitude in V", "U, Angle in deg", "Electrical Frequency in Hz"] * 2),
}


@pytest.mark.parametrize("form", HEADERS)
@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_a_dialect_gives_pmus_and_phasors_and_does_so_again_once_written(tmp_path, form, name):
    found = read(tmp_path, text(header=HEADERS[form], time=seconds, row=two_pmus))
    for each in (found, read_path(rewrite(found, name=name))):
        channels = each.catalog.channels
        assert channels.kind.tolist() == [Kind.V_MAG, Kind.V_ANGLE, Kind.FREQ] * 2
        assert channels.partner.tolist() == [1, 0, -1, 4, 3, -1]
        assert channels.pmu.tolist() == [0, 0, 0, 1, 1, 1]
        np.testing.assert_allclose(each.values, np.c_[truth(), truth(FRAMES + 100)])


@pytest.mark.parametrize(
    ("header", "partners"),
    [
        ("Time,O_A-PM1:V,O_A-PM2:V,O_A-PA2:VH,O_A-PA1:VH", [3, 2, 1, 0]),
        ("Time,S1,S2,S3,S4\nType,VAM,VBM,VAA,VBA\nSecond,V,V,DEG,DEG\nTime,,,,", [2, 3, 0, 1]),
        ("R,Line,Line,Line,Line\nb:tnow,m:I:bus1:A,m:I:bus2:A,m:phii:bus2:A,m:phii:bus1:A", [3, 2, 1, 0]),
        ("ts,v_bus_2_m,i_in_1_m,v_bus_2_a,i_in_1_a", [2, 3, 0, 1]),
    ],
)
def test_halves_pair_by_the_dialect_and_not_by_their_order(tmp_path, header, partners):
    found = read(tmp_path, text(header=header, row=lambda n: f"{volts(n)},{volts(n)},{degrees(n)},{degrees(n)}"))
    assert found.catalog.channels.partner.tolist() == partners
    assert found.catalog.channels.pmu_count == 1


def test_point_tags_name_the_signals_of_a_list(tmp_path):
    tags = [f"O_{device}{signal}" for device in "AB" for signal in ("-PM1:ABBV", "-PA1:ABBVH", ":ABBF", ":ABBS")]
    rows = [
        f"{iso(n)},{tag},{value}\n"
        for n in FRAMES
        for tag, value in zip(tags, f"{numbers(n)},{0x88000 * (n == 5)},{numbers(n)},0".split(","), strict=True)
    ]
    found = read(tmp_path, "Timestamp,PointTag,Value\n" + "".join(rows))
    assert found.catalog.pmu_names == ["O_A", "O_B"]
    assert np.argwhere(np.isnan(found.values)).tolist() == [[5, 0], [5, 1], [5, 2]]


@pytest.mark.parametrize(("word", "stat"), [(0x88000, 0x8000), (0x80000, 0x8000), (0x14000, 0x4000), (0x42000, 0x2000)])
def test_gsf_status_bits_are_read_as_stat(tmp_path, word, stat):
    header = "Time,O_A-PM1:V,O_A-PA1:VH,O_A:F,O_A:S"
    found = read(tmp_path, text(header=header, row=lambda n: f"{numbers(n)},{word * (n == 5)}"))
    assert found.stat[4:7, 0].tolist() == [0, stat, 0]


def test_a_name_that_only_looks_like_a_status_tag_is_not_one(tmp_path):
    found = read(
        tmp_path, text(header="Time,A_B:V.MAG,A_B:V.ANG,A_B:FREQ,A_B:AMPS", row=lambda n: f"{numbers(n)},40000.5")
    )
    assert np.isfinite(found.values).all()
    assert found.catalog.channels.kind[3] == Kind.I_MAG
    assert found.catalog.pmu_names == ["A_B"]


def test_the_connection_tester_writes_hexadecimal_and_its_time_again_in_ticks(tmp_path):
    def ticks(frame):
        return (62_135_596_800 + SECOND) * 10**7 + round(frame * 1e7 / 30)

    header = "Timestamp,N Voltage0 Magnitude V1,N Voltage0 Angle V1,N Frequency,N Status,EOF"
    found = read(tmp_path, text(without(20), header, row=lambda n: f"{numbers(n)},{8000 * (n == 5)},{ticks(n)}"))
    assert found.stat[5, 0] == 0x8000
    assert impute(found)[21][4:] == ["200", str(ticks(20)), "all"]
