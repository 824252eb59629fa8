"""`pdc_filter.read` and `pdc_filter.impute`."""

import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import pdc_filter
from pdc_filter.errors import PdcFilterError
from tests.support.recordings import stream_of, succeed, without, write_raw
from tests.support.rig import START, Device

ROWS, ABSENT = np.arange(300), [100, 101, 102]
TIMES = pd.Timestamp("2024-03-14 10:00") + pd.to_timedelta(ROWS * 20, "ms")


def whole():
    swing = np.sin(ROWS / 20) + np.random.default_rng(0).normal(0, 0.01, len(ROWS))
    angle = (170 + 360 * 0.05 * ROWS / 50 + 0.01 * swing + 180) % 360 - 180
    return pd.DataFrame({"VA [kV]": 230 + swing, "VA angle": angle, "Freq": 50.05 + 1e-4 * swing, "Bay": "north"})


@pytest.mark.parametrize("name", ["a.PmuCapture", "a.pcap", "a.csv", "a.parquet", "a.cfg"])
def test_any_format_is_read_and_repaired_in_two_lines(tmp_path, name):
    device = Device()
    source = write_raw(tmp_path / "in.bin", stream_of(device, without(200, ABSENT), flagged=[50]))
    succeed("convert", source, "-o", tmp_path / name)
    frame = pdc_filter.read(tmp_path / name)
    volts = frame.filter(like="magnitude [V]").columns[0]
    assert frame.index[0] == pd.Timestamp(START, unit="s", tz="UTC")
    assert np.isnan(frame[volts].iloc[50])
    fixed = pdc_filter.impute(frame)
    assert list(fixed.columns) == list(frame.columns)
    np.testing.assert_allclose(fixed[volts], [device.truth(tick)[0] for tick in range(200)], rtol=0.01)
    assert np.flatnonzero(fixed.marks[volts]).tolist() == np.flatnonzero(fixed.bounds[volts]).tolist() == [50, *ABSENT]


SHAPES = {
    "naive index": lambda frame: frame.set_index(TIMES),
    "zoned index": lambda frame: frame.set_index(TIMES.tz_localize("Europe/Berlin").rename("when")),
    "timedelta index": lambda frame: frame.set_index(TIMES - TIMES[0]),
    "seconds index": lambda frame: frame.set_index(ROWS / 50),
    "time column": lambda frame: frame.assign(Time=TIMES),
    "text times": lambda frame: frame.assign(Time=TIMES.strftime("%d.%m.%Y %H:%M:%S.%f")),
    "newest first": lambda frame: frame.set_index(TIMES)[::-1],
    "singles and categories": lambda frame: frame.astype({"Freq": "float32", "Bay": "category"}).set_index(TIMES),
    "two levels of columns": lambda frame: pd.concat({"N": frame, "S": frame}, axis=1).set_index(TIMES),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_a_frame_comes_back_in_its_own_shape_and_units(shape):
    true = SHAPES[shape](whole())
    given = true.iloc[without(300, ABSENT)].copy()
    given.iloc[20, 0] = np.nan
    kept = given.copy()
    fixed = pdc_filter.impute(given)
    pd.testing.assert_frame_equal(given, kept)
    pd.testing.assert_frame_equal(fixed.iloc[:, :-1], true, atol=0.1, check_freq=False)
    pd.testing.assert_frame_equal(fixed.iloc[103:, :-1], true.iloc[103:], check_exact=True, check_freq=False)
    assert (
        np.flatnonzero(fixed.iloc[:, -1] != "").tolist()
        == np.flatnonzero(fixed.marks.any(axis=1)).tolist()
        == [20, *ABSENT]
    )
    assert ((fixed.bounds > 0) == fixed.marks).all(axis=None)
    assert "3 lost, 3 rebuilt" in fixed.summary


def test_a_row_for_each_pmu_has_its_own_marks():
    true = pd.concat({name: whole().drop(columns="Bay").set_index(TIMES) for name in "NS"}, names=["pmu", "time"])
    fixed = pdc_filter.impute(true.drop(true.index[400]))
    assert fixed.index.equals(true.index)
    assert fixed.marks.index[fixed.marks.all(axis=1)].tolist() == [true.index[400]]


def test_words_among_numbers_are_gaps_and_a_second_run_keeps_the_marks():
    given = whole().set_index(TIMES).astype({"Freq": object})
    given.iloc[7, 2] = "Bad Input"
    fixed = pdc_filter.impute(given)
    assert fixed["Freq"].iloc[7] == pytest.approx(50.05, abs=0.001)
    again = pdc_filter.impute(fixed)
    assert (list(again.columns), again.marks.to_numpy().sum()) == (list(fixed.columns), 1)
    assert np.isnan(again.bounds["Freq"].iloc[7])


def test_a_refusal_names_the_argument_that_settles_it():
    given = pd.DataFrame({"x": whole()["VA [kV]"].mask(ROWS == 9)})
    with pytest.raises(PdcFilterError, match=r"^DataFrame: no column holds the time; give rate="):
        pdc_filter.impute(given)
    with pytest.raises(PdcFilterError, match=r"columns=\{'#1': 'voltage-magnitude'\}"):
        pdc_filter.impute(given, rate=50)
    assert pdc_filter.impute(given, rate=50, columns={"#1": "voltage-magnitude"}).marks["x"].sum() == 1


@pytest.mark.parametrize(
    ("given", "arguments"),
    [
        (np.zeros((3, 3)), {}),
        (pd.DataFrame(), {}),
        (None, {"method": "x"}),
        (None, {"rat": 5}),
        (None, {"max_gap_s": -1}),
    ],
)
def test_a_mistake_is_one_line(given, arguments):
    with pytest.raises(PdcFilterError, match=r"^.*$"):
        pdc_filter.impute(whole().set_index(TIMES) if given is None else given, **arguments)


def test_without_pandas_the_extra_is_named():
    script = "import sys, pdc_filter; sys.modules['pandas'] = None; pdc_filter.read"
    assert (
        "install 'pdc-filter[pandas]'"
        in subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stderr
    )


def test_columns_that_are_skipped_or_complex_are_named():
    given = whole().set_index(TIMES).assign(a=np.where(ROWS == 9, np.nan, 0.5))
    with pytest.warns(UserWarning, match="'a' have gaps"):
        assert "angles in degrees" in pdc_filter.impute(given).summary
    with pytest.raises(PdcFilterError, match="'V1' is complex"):
        pdc_filter.impute(given.assign(V1=1j))
    with pytest.raises(PdcFilterError, match="did you mean 'max_gap_s'"):
        pdc_filter.impute(given, max_gap=1)
