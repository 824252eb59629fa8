"""Settings files and flags: what they mean, and what a mistake is told."""

import codecs
import sys
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import settings as hypothesis_settings
from hypothesis import strategies as st

from pdc_filter.cli import main
from pdc_filter.conditioning.plan import ConversionPlan, LinkPlan, OutputPlan, Plan, RepairPlan, SourcePlan
from pdc_filter.errors import PdcFilterError
from pdc_filter.service import process
from pdc_filter.service.settings import OutputSettings, Settings, SourceSettings, load_settings, parse_settings
from pdc_filter.service.settings.model import RepairSettings

ROOT = Path(__file__).parents[2]
SOURCE, OUTPUT = '[[source]]\nname = "süd"\nurl = "tcp://127.0.0.1:1/7"\n', '[[output]]\nlisten = "tcp://:4712"\n'
SMALLEST = SOURCE + OUTPUT
FLAGS = ["run", "--source", "tcp://127.0.0.1:1/7", "--listen", "tcp://:4712"]


@pytest.fixture
def load(tmp_path):
    def load(content):
        (path := tmp_path / "settings.toml").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_settings(path)

    return load


def command(capsys, *arguments):
    with pytest.raises(SystemExit) as stop:
        main(list(map(str, arguments)))
    return stop.value.code, *capsys.readouterr()


def test_every_option_reaches_the_plan(load):
    settings = load(
        '[repair]\nmethod = "hankel"\nmax_gap_s = 5\nmax_tve = 1.5\nreplace_suspect = true\ngroups = [[1, 2], [3]]\n'
        f'rows = 4\n{SOURCE}twins = "udp://127.0.0.1:2/8"\npass_codes = ["10", "01"]\n'
        f"{OUTPUT}idcode = 9\npmus = [2, 1]\nrate = 30\nwait_ms = 5000\nlook_ahead = false\nforward_late = true\n"
        'estimate_code = "11"\nmax_delay_ms = 7000'
    )
    assert settings.plan() == Plan(
        (SourcePlan("süd", (LinkPlan("süd", True), LinkPlan("süd twin 1", False)), frozenset({1, 2}), idcode=7),),
        (OutputPlan("output-1", ("süd",), 9, (2, 1), 30, 5000, False, True, 3, max_delay_ms=7000),),
        RepairPlan("hankel", 5, 1.5, True, ((1, 2), (3,)), rows=4),
    )


def test_the_defaults_are_the_engines_and_expose_nothing(load):
    settings = load(SMALLEST)
    assert (settings.plan().repair, settings.plan().outputs) == (RepairPlan(), (OutputPlan("output-1", ("süd",)),))
    assert (settings.output[0].listen[0].host, settings.http, settings.journal) == ("127.0.0.1", None, None)
    assert load("http = '8080'\n" + SMALLEST).http == ("127.0.0.1", 8080)


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: codecs.BOM_UTF16_BE + text.encode("utf-16-be"),
        lambda text: text.encode("utf-16-le"),
        lambda text: text.replace("\n", "\r").encode(),
        lambda text: text.replace(" = ", "\N{NO-BREAK SPACE}= ").encode() + b"\x1a",
        lambda text: "# Übersicht\r\n".encode("cp1252") + text.encode(),
    ],
)
def test_however_it_was_saved_a_file_means_the_same(load, save):
    assert load(save(SMALLEST)) == load(SMALLEST)


@pytest.mark.parametrize(
    "typed", [r'"new\table\Users"', r'"new\\table\\Users"', r"'new\table\Users'", '"new\\table\\Users\\"']
)
def test_backslashes_in_a_path_are_separators(load, tmp_path, typed):
    assert load(f"state_folder = {typed}\n{SMALLEST}").state_folder == tmp_path / "new" / "table" / "Users"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SMALLEST + "wait = 5", "unknown key wait in [[output]] number 1; did you mean wait_ms?"),
        (SMALLEST + "Wait-MS = 5", "write it as wait_ms"),
        (SMALLEST + "http = ':80'", "move it to the top of the file"),
        (SMALLEST + "max_gap_s = 5", "move it under [repair]"),
        (SMALLEST.replace("[source]", "[sources]"), "unknown key sources; did you mean source?"),
        (SMALLEST.replace("url", "uri"), 'unknown key uri in [[source]] "süd"; did you mean url?'),
        (SMALLEST + "tls = {cert = 'a'}", "unknown key tls.cert in [[output]] number 1; did you mean certificate?"),
        (SMALLEST + "wait_ms = -1", "wait_ms in [[output]] number 1: give 0 or more, not -1"),
        (SMALLEST + "wait_ms = '5 s'", "give a number, without units, not '5 s'"),
        (SMALLEST + "wait_ms = nan", "give a finite number"),
        (SMALLEST + "idcode = true", "give a number, not true or false"),
        (SMALLEST + "estimate_code = 7", 'as "00", "01", "10" or "11", not 7'),
        (SMALLEST + "allow = ['10.0.0.256']", "allow in [[output]] number 1"),
        (SMALLEST + "sources = ['sud']", 'no source is called "sud"; did you mean süd?'),
        (SMALLEST + "sources = []", "list at least one"),
        (SMALLEST + "tls = {ca = 'a'}", "no address starts with tls://"),
        (SMALLEST + OUTPUT.replace(":4712", "0.0.0.0:4712"), "need the same port"),
        (SMALLEST.replace("tcp://:4712", "udp://0.0.0.0"), "list its clients with allow"),
        (SMALLEST.replace(":4712", ":1"), "would feed itself"),
        (SMALLEST.replace("/7", ""), 'url in [[source]] "süd": tcp://127.0.0.1:1 has no IDCODE'),
        (SMALLEST + SOURCE, "is given twice"),
        (SMALLEST + SOURCE.replace("/7", "/8"), 'two sources are called "süd"'),
        (SMALLEST + "[repair]\nmethod = 'magic'", "method in [repair]: choose one of osvt"),
        (SMALLEST + "[repair]\nmethod = 'paper'\nwindow = 31", "use 35"),
        (SMALLEST + "[repair]\ngroups = [[1, 2], [2]]", "PMU 2 is listed twice"),
        (SMALLEST + "format = 'double'", "format in [[output]] number 1: choose 'float' or 'integer'"),
        (SMALLEST + "channels = []", "channels in [[output]] number 1: list at least one"),
        (SMALLEST + "channels = ['VA', '']", 'name channels as in "VA"'),
        (SMALLEST + "full_scale = 5", "write a table, as in { voltages = 300000 }"),
        (SMALLEST + "full_scale.VA = 5", "a full scale is for integers"),
        (SMALLEST + "format = 'integer'\nfull_scale.VA = 0", "give more than 0"),
        (SMALLEST + "anti_alias = true", "needs a rate to go down to"),
        (SMALLEST + "anti_alias = true\nrate = 10\nforward_late = true", "cannot forward late frames"),
        (SMALLEST + "[journal]", "folder in [journal] is missing; add folder ="),
        (SOURCE, "output is missing; add an [[output]] table"),
        ("", "source is missing"),
        ("version = 2\nnew_key = 1\n" + SMALLEST, "this release reads version 1"),
        (SMALLEST + "name = \u201ca\u201d", "line 6, column 8) in `name = \u201ca\u201d`; replace the curly quotes"),
        (SMALLEST + "forward_late = True", "write true or false"),
        (SMALLEST + "wait_ms = 100ms", "write numbers without units"),
        (SMALLEST + 'listen = "tcp://:1"', "give each key once"),
        (SMALLEST.encode("cp1252"), "save the file as UTF-8"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "is not a text file"),
    ],
    ids=lambda value: repr(value)[-24:],
)
def test_a_mistake_names_its_key_and_the_remedy(load, text, message):
    with pytest.raises(PdcFilterError) as error:
        load(text)
    assert message in str(error.value)
    assert "settings.toml" in str(error.value)
    assert "\n" not in str(error.value)


VALUES = st.recursive(
    st.booleans() | st.integers() | st.floats() | st.text(max_size=8),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["url", "ca", "x"]), inner, max_size=2),
    max_leaves=4,
)
TABLES = {"": Settings, "source": SourceSettings, "output": OutputSettings, "repair": RepairSettings}


@hypothesis_settings(max_examples=60)
@given(st.sampled_from([(table, key) for table, model in TABLES.items() for key in model.model_fields]), VALUES)
def test_any_value_under_any_key_is_used_or_explained(place, value):
    document = {"source": {"url": "tcp://:1/7"}, "output": {"listen": "tcp://:2"}, "repair": {}}
    document.get(place[0], document)[place[1]] = value
    try:
        outcome = parse_settings(document).plan().outputs
    except PdcFilterError as error:
        outcome = str(error)
    assert outcome


@pytest.mark.parametrize("example", sorted((ROOT / "examples").glob("*.toml")), ids=lambda path: path.name)
def test_the_examples_pass_check_without_a_warning(capsys, example):
    status, out, err = command(capsys, "check", example)
    assert (status, out.splitlines()[0], err) == (0, "The settings are valid.", "")


def test_the_manual_has_every_key():
    manual = (ROOT / "docs" / "settings.md").read_text(encoding="utf-8")
    keys = {key for model in TABLES.values() for key in model.model_fields}
    assert [key for key in keys if f"`{key}`" not in manual and f"[{key}]" not in manual] == []


@pytest.mark.parametrize("method", ["osvt", "hold", "paper", "hankel"])
def test_check_warns_of_the_methods_that_are_for_comparison(capsys, tmp_path, method):
    (path := tmp_path / "s.toml").write_text(f"{SMALLEST}\n[repair]\nmethod = '{method}'", "utf-8")
    status, _, err = command(capsys, "check", path)
    assert (status, "for comparison" in err) == (0, method in ("paper", "hankel"))


def test_check_reads_named_files_warns_of_exposure_and_writes_nothing(capsys, tmp_path):
    (path := tmp_path / "s.toml").write_text("state_folder = 'state'\n" + SMALLEST.replace(":4712", "0.0.0.0"), "utf-8")
    status, out, err = command(capsys, "check", path)
    assert (status, list(tmp_path.iterdir())) == (0, [path])
    assert "mirrors süd on tcp://0.0.0.0:4712; waits for as long as its source is connected" in out
    assert "anyone who can reach" in err

    path.write_text(SMALLEST.replace("tcp://:", "tls://:") + "tls.certificate = 'absent.pem'", "utf-8")
    status, out, err = command(capsys, "check", path)
    assert (status, out, err.count("\n")) == (1, "", 1)
    assert "absent.pem" in err


def test_flags_mean_what_the_file_does(capsys, load, monkeypatch, tmp_path):
    taken = []
    monkeypatch.setattr(process, "serve", lambda settings, *_: taken.append(settings) or sys.exit(0))
    more = "--idcode 9 --wait-ms 0 --max-gap 0 --max-tve 1 --replace-suspect --group 1,2 --pass-code 10,01 --http :80"
    command(capsys, *FLAGS, *more.split(), "--journal", tmp_path, "--log-level", "error", "--allow", "10.0.0.0/8")
    assert taken == [
        load(
            "http = ':80'\njournal.folder = '.'\nlog.level = 'error'\n"
            "[repair]\nmax_gap_s = 0\nmax_tve = 1\nreplace_suspect = true\ngroups = [[1, 2]]\n"
            "[[source]]\nurl = 'tcp://127.0.0.1:1/7'\npass_codes = ['10', '01']\n"
            f"{OUTPUT}idcode = 9\nwait_ms = 0\nallow = '10.0.0.0/8'"
        )
    ]


CONVERTED = (
    f"[[source]]\nurl = 'tcp://127.0.0.1:1/7'\n{OUTPUT}pmus = [1, 2]\nchannels = ['V*', '2:IA', 'MW']\nrate = 10\n"
    "anti_alias = true\nformat = 'Integer'\ncoordinates = 'polar'\nfull_scale = { voltages = 3e5, '2:IA' = 900 }\n"
)


def test_the_flags_of_a_conversion_mean_what_its_keys_do(capsys, load, monkeypatch):
    taken = []
    monkeypatch.setattr(process, "serve", lambda settings, *_: taken.append(settings) or sys.exit(0))
    flags = "--pmus 1,2 --channels V*,2:IA --channels MW --rate 10 --anti-alias --format integer --coordinates polar"
    command(capsys, *FLAGS, *flags.split(), "--full-scale", "voltages=3e5,2:IA=900", "--bounds")
    assert taken == [load(CONVERTED + "bounds = true")]
    scales = ("voltages", 3e5), ("2:IA", 900)
    conversion = ConversionPlan("integer", "polar", ("V*", "2:IA", "MW"), scales, bounds=True, anti_alias=True)
    assert taken[0].plan().outputs[0].conversion == conversion


def test_check_describes_a_conversion_and_its_delay(capsys, tmp_path):
    (path := tmp_path / "s.toml").write_text(CONVERTED + "bounds = true")
    _, out, err = command(capsys, "check", path)
    assert [line.strip() for line in out.splitlines() if line.startswith("  ")] == [
        "PMUs: 1, 2",
        "channels: V*, 2:IA, MW, with FREQ and DFREQ",
        "format: integer, polar",
        "full scale: voltages = 300000, 2:IA = 900, otherwise 800000 V and 20000 A for floats",
        "rate: 10 frames/s, through an anti-alias filter that delays each by 500 ms",
        "bounds: one more analog for each PMU, in hundredths of a percent TVE",
    ]
    assert err == ""
    path.write_text(CONVERTED)
    assert "estimates do not stand out" in command(capsys, "check", path)[2]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run"], "give --source"),
        ([*FLAGS, "--config", __file__], "--source cannot be combined with --config"),
        ([*FLAGS, "--watch"], "--watch needs --config"),
        ([*FLAGS, "--max-gap", "-1"], "--max-gap: give 0 or more"),
        ([*FLAGS, "--idcode", "70000"], "--idcode: give at most 65534"),
        ([*FLAGS, "--source", "pmu:4712"], "--source: pmu:4712 is not a usable address"),
        ([*FLAGS, "--http", "localhost"], "--http: write HOST:PORT"),
        ([*FLAGS, "--group", "1,x"], "--group: give a whole number"),
        ([*FLAGS, "--pmus", "1,x"], "--pmus: give a whole number"),
        ([*FLAGS, "--rate", "0"], "--rate: give frames per second"),
        ([*FLAGS, "--anti-alias"], "needs a rate"),
        ([*FLAGS, "--channels", "VA,,VB"], "--channels: name channels as in"),
        ([*FLAGS, "--coordinates", "round"], "'polar', 'rectangular'"),
        ([*FLAGS, "--full-scale", "300000"], "--full-scale takes NAME=VALUE"),
        ([*FLAGS, "--format", "integer", "--full-scale", "VA=300kV"], "--full-scale: give a number"),
        ([*FLAGS, "--format", "integer", "--full-scale", "VA=1e9"], "--full-scale: give at most 5000000"),
    ],
)
def test_a_mistake_in_the_flags_gets_one_line(capsys, arguments, message):
    status, out, err = command(capsys, *arguments)
    assert (status != 0, out, err.count("\n")) == (True, "", 1)
    assert message in err


def test_names_that_would_share_an_archive_folder_on_windows_are_refused(load, monkeypatch):
    monkeypatch.setattr("pdc_filter.service.settings.loading.normcase", str.lower)
    alike = SMALLEST + SOURCE.replace("/7", "/8").replace("süd", "Süd")
    assert len(load(alike).source) == 2
    with pytest.raises(PdcFilterError, match="would share an archive folder"):
        load(alike + "[archive]\nfolder = 'kept'")
