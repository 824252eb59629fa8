"""`init`, on lists as people and spreadsheets save them."""

import csv
import io
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pdc_filter.cli import main
from pdc_filter.errors import PdcFilterError
from pdc_filter.inventory import read_inventory
from pdc_filter.service.settings import load_settings

FLEET = [
    ("Elm, 230", "192.0.2.10", 4712, 7),
    ('Süd "B"', "pmu-2.example", 14712, 1200),
    ("=1+1\\", "2001:db8::1", 80, 9),
]
URLS = ["tcp://192.0.2.10:4712/7", "tcp://pmu-2.example:14712/1200", "tcp://[2001:db8::1]:80/9"]
HEAD = "name,host,port,idcode\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def init(*arguments):
    with pytest.raises(SystemExit) as stop:
        main(["init", *arguments])
    return stop.value.code


def read(text):
    Path("list.csv").write_text(text, encoding="utf-8")
    return [(device.name, str(device.endpoint)) for device in read_inventory(Path("list.csv")).devices]


@given(
    headings=st.sampled_from(
        [("name", "host", "port", "idcode"), (" Station Name", "IP Address", "TCP Port", "ID Code (stream)")]
    ),
    order=st.permutations(range(5)),
    separator=st.sampled_from(",;\t|"),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    quoting=st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    number=st.sampled_from(["{}", "{}.0", "{},00", "{:,}", " {} ", '="{}"', "'{}", "{:05}"]),
    title=st.sampled_from([[], [["PMUs, north region"], []], [["", "", ""]]]),
)
def test_any_way_of_saving_gives_the_same_devices(
    headings, order, separator, encoding, newline, quoting, number, title
):
    rows = [(*headings, "ID")] + [(n, h, number.format(p), number.format(i), "3") for n, h, p, i in FLEET]
    rows = [[row[at] for at in order] for row in rows]
    text = io.StringIO(newline="")
    writer = csv.writer(text, delimiter=separator, lineterminator=newline, quoting=quoting)
    writer.writerows([*title, *rows[:2], [""] * 5, rows[0], *rows[2:], []])
    Path("list.csv").write_bytes(text.getvalue().encode(encoding))
    devices = read_inventory(Path("list.csv")).devices
    assert [(d.name, str(d.endpoint)) for d in devices] == [(row[0], url) for row, url in zip(FLEET, URLS, strict=True)]


def test_a_workbook_gives_settings_that_load():
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("PMUs")
    for row in [(), ("Name", "Host", "Port", "IDCODE"), *FLEET]:
        sheet.append(row)
    sheet["A5"].data_type = "s"
    book.save("list.xlsx")
    assert init("list.xlsx", "-o", "settings.toml") == 0
    settings = load_settings(Path("settings.toml"))
    assert [str(source.url) for source in settings.source] == URLS
    assert settings.output[0].sources == tuple(row[0] for row in FLEET)

    book.copy_worksheet(sheet)
    book.save("list.xlsx")
    with pytest.raises(PdcFilterError, match="--sheet"):
        read_inventory(Path("list.xlsx"))
    assert len(read_inventory(Path("list.xlsx"), "pmus").devices) == 3


@pytest.mark.parametrize(
    ("text", "url"),
    [
        ("host,idcode\n010.001.002.030,5", "tcp://10.1.2.30:4712/5"),
        (HEAD + "a,192.0.2.1:5000,,0x10", "tcp://192.0.2.1:5000/16"),
        ("name,url\na,udp://192.0.2.1:5000/3", "udp://192.0.2.1:5000/3"),
        ("name host port idcode protocol\na  192.0.2.1  5000  3  UDP", "udp://192.0.2.1:5000/3"),
        ("# host,idcode,protocol\n192.0.2.1,3,IEEE C37.118.2-2011\n#192.0.2.2,4,", "tcp://192.0.2.1:4712/3"),
    ],
)
def test_an_address_in_other_forms(text, url):
    assert [found for _, found in read(text)] == [url]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("b,,4712,2", "no host"),
        ("b,192.0.2.300,4712,2", "not an IP address"),
        ("b,192168100200,4712,2", "not an IP address"),
        ("b,TBD,4712,2", "neither a name"),
        ("b,192.0.2.2,,2", "no port"),
        ("b,192.0.2.2,0,2", "from 1 to 65535"),
        ("b,192.0.2.2,4712,70000", "from 0 to 65535"),
        ("b,192.0.2.2,4712,2.5", "not a whole number"),
        ("b,192.0.2.2:80,4712,2", "both 80 and 4712"),
        ("b,192.0.2.2,4712", "no IDCODE"),
        ("a,192.0.2.2,4712,2", "row 2 is also called"),
        ("b,192.0.2.1,4712,1", "row 2 has the same"),
        ("b\x1b[2J,192.0.2.2,4712,2", "printable"),
    ],
)
def test_a_bad_row_is_named_and_nothing_is_written(row, cause, capsys):
    Path("list.csv").write_text(f"{HEAD}a,192.0.2.1,4712,1\n\n{row}\n{' ' * 300}\n")
    assert init("list.csv", "-o", "settings.toml") == 1
    message = capsys.readouterr().err
    assert "row 4: " in message
    assert cause in message
    assert [path.name for path in Path().iterdir()] == ["list.csv"]


def test_a_list_without_headings_is_not_guessed_at():
    with pytest.raises(PdcFilterError, match="head the columns"):
        read("a,192.0.2.1,4712,1\n")


def test_an_existing_file_is_kept(capsys):
    Path("list.csv").write_text(HEAD + "a,127.0.0.1,4712,1\nb,192.0.2.1,4712,1\n")
    assert init("list.csv", "-o", "settings.toml") == 0
    assert "rows 2 and 3 both have IDCODE 1" in capsys.readouterr().err
    Path("settings.toml").write_text("mine")
    assert init("list.csv", "-o", "settings.toml") == 1
    assert Path("settings.toml").read_text() == "mine"
