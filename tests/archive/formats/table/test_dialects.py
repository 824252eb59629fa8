"""The names that known programs give their columns."""

import pytest

from pdc_filter.archive.formats.table.detect.dialects import read_point_tags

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
