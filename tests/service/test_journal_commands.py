"""`journal list` and `journal restore`, on what a running service recorded."""

import asyncio
import json
from dataclasses import replace

import numpy as np
import pytest

from c37118 import Format
from c37118.capture import CaptureReader
from c37118.framing import type_of
from pdc_filter.cli import main
from pdc_filter.service.journal.files import encode
from pdc_filter.service.service import Service
from tests.support.live import ANY_PORT, PATIENT, RATE, settings, until
from tests.support.rig import INVALID, Device


@pytest.fixture
def command(capsys):
    def run(*arguments):
        with pytest.raises(SystemExit) as stop:
            main(["journal", *map(str, arguments)])
        return stop.value.code, *capsys.readouterr()

    return run


@pytest.fixture
def restore(command, tmp_path):
    """Restores a historian's frames, and gives the data frames and what was printed."""

    def run(frames, *options, suffix=".PmuCapture"):
        (recording := tmp_path / "output.bin").write_bytes(b"".join(frames))
        restored = tmp_path / f"restored{suffix}"
        status, out, err = command("restore", tmp_path / "journal", recording, "-o", restored, *options)
        assert restored.exists() == (status == 0)
        return [] if status else [frame.raw for frame in CaptureReader(restored) if not type_of(frame.raw)], out + err

    return run


def journalled(tmp_path, source, output):
    return Service(settings(source, output, journal={"folder": tmp_path / "journal"}))


async def damaged_run(bench, tmp_path, device, output=PATIENT):
    """Every kind of damage, once. Returns the data frames that the source sent, and the historian."""
    pmu, one_absent = await bench.pmu(device), device.truth(25)
    one_absent[1] = np.nan
    sent = {tick: [device.data(tick)] for tick in range(50)}
    sent |= {10: [], 11: [], 20: [device.data(20, [INVALID, 0])], 25: [device.data(25, values=one_absent)]}
    sent[30] += [device.data(30, shift=10**6)]
    sent[41], sent[44] = [], [device.data(44), device.data(41)]
    async with journalled(tmp_path, pmu, output) as service:
        historian = await bench.historian(service, service.settings.output[0].idcode or 7)
        await pmu.play(range(50), {tick: b"".join(frames) for tick, frames in sent.items()})
        await historian.through(49)
    sent[41], sent[44] = [device.data(41)], [device.data(44)]  # a late frame goes back to its own slot
    return [raw for frames in sent.values() for raw in frames], historian


@pytest.mark.parametrize(
    ("form", "options", "suffix"),
    [
        (Format(15), {}, ".PmuCapture"),
        (Format(0), {"idcode": 70}, ".pcap"),
        (Format(1), {"forward_late": True}, ".pcapng"),
    ],
)
async def test_restoring_gives_the_sources_frames_byte_for_byte(bench, tmp_path, restore, form, options, suffix):
    original, historian = await damaged_run(bench, tmp_path, Device(rate=RATE, form=form), PATIENT | options)
    restored, printed = restore(historian.frames, suffix=suffix)
    assert restored == original
    assert "45 frames unchanged, 2 restored, 2 removed as never sent; 1 late frames and 1 strays" in printed
    assert "warning" not in printed


@pytest.mark.parametrize("options", [{"coordinates": "rectangular"}, {"bounds": True, "pmus": 700}])
async def test_a_converted_output_is_listed_but_not_restored(bench, tmp_path, command, restore, options):
    _, historian = await damaged_run(bench, tmp_path, Device(rate=RATE), PATIENT | options)
    assert "output-1 was converted when this was recorded" in restore(historian.frames)[1]
    assert "flagged" in command("list", tmp_path / "journal")[1]

    original, historian = await damaged_run(bench, tmp_path, Device(rate=RATE))
    assert restore(historian.frames)[0] == original


async def test_a_stall_is_restored_from_the_late_frames(bench, tmp_path, restore):
    pmu = await bench.pmu()
    async with journalled(tmp_path, pmu, {"listen": ANY_PORT, "wait_ms": 50}) as service:
        historian = await bench.historian(service)
        await pmu.play(range(20))
        await historian.through(50)
        pmu.send(b"".join(map(pmu.device.data, range(20, 300))))
        await historian.through(299)
    original = [pmu.device.data(tick) for tick in range(300)]
    assert historian.data != original
    assert restore(historian.frames)[0] == original


async def test_a_concentrated_output_gets_back_each_sources_blocks(bench, tmp_path, restore):
    a, b = await bench.pmu(), await bench.pmu(Device(rate=RATE, idcode=8, time_base=2**24 - 1))
    flagged, late = a.device.data(10, [0, INVALID]), b.device.data(22) + b.device.data(20)
    async with journalled(tmp_path, [a, b], PATIENT) as service:
        historian = await bench.historian(service)
        await until(lambda: a.streaming and b.streaming)
        await asyncio.gather(a.play(range(22), {10: flagged}), b.play(range(22), {15: None, 20: None}))
        await historian.through(21)
        await asyncio.gather(a.play(range(22, 25)), b.play(range(22, 25), {22: late}))
        await historian.through(24)
    bodies = [raw[14:-2] for raw in restore(historian.frames)[0]]

    expected = [a.device.data(tick)[14:-2] + b.device.data(tick)[14:-2] for tick in range(25)]
    expected[10] = flagged[14:-2] + b.device.data(10)[14:-2]
    absent = b.device.data(15, INVALID, values=np.full(12, np.nan))
    expected[15] = a.device.data(15)[14:-2] + absent[14:-2]
    assert bodies == expected


async def test_listing_shows_each_substitution_and_can_be_narrowed(bench, tmp_path, command):
    device = Device(rate=RATE)
    device.change(pmus=(replace(device.config.pmus[0], station="\x1b[2J\nbay"), device.config.pmus[1]))
    await damaged_run(bench, tmp_path, device)
    status, table, _ = command("list", tmp_path / "journal")
    reasons = [line.split()[3] for line in table.splitlines()[1:]]
    assert (status, reasons) == (0, [*["lost"] * 4, "flagged", "absent-value", "lost", "lost", "late", "stray"])
    assert "\x1b" not in table

    window = "--since", "2023-11-14T23:13:20.2+01:00", "--until", "2023-11-14 22:13:20.21"
    (record,) = map(json.loads, command("list", tmp_path / "journal", *window, "--json")[1].splitlines())
    (block,) = record["blocks"]
    assert (record["time"], block["pmu"]) == ("2023-11-14T22:13:20.200000Z", 700)
    assert block["channels"] == ["V0", "I1", "FREQ", "DFREQ"]
    assert 0 < block["bound_tve"] < 5
    assert device.data(20, [INVALID, 0])[14:40].hex() == block["original"]
    assert command("list", tmp_path / "journal", "--pmu", 701)[1].count("PMU 701") == 3


async def test_what_the_journal_cannot_explain_is_reported(bench, tmp_path, restore):
    _, historian = await damaged_run(bench, tmp_path, device := Device(rate=RATE))
    (path,) = (tmp_path / "journal").iterdir()
    lines = path.read_text().splitlines(keepends=True)

    path.write_text("".join(line for line in lines if "flagged" not in line))
    assert "warning: 1 frames are marked as modified" in restore(historian.frames)[1]
    path.write_text("".join(lines).replace('"original":"8000', '"original":"8001'))
    assert "skipped 1 journal lines" in restore(historian.frames)[1]
    (tmp_path / "restored.PmuCapture").unlink()
    path.write_bytes(b"".join(encode(json.loads(line)) for line in path.read_text().splitlines()))
    assert "does not give the source's CRC" in restore(historian.frames)[1]
    other = Device(idcode=9)
    assert "no output in the journal has IDCODE 9" in restore([other.frame.encode(), other.data(0)])[1]
    assert "end the name in" in restore([device.frame.encode(), device.data(0)], suffix=".csv")[1]


async def test_outputs_that_share_an_idcode_are_chosen_by_name(bench, tmp_path, restore):
    original, historian = await damaged_run(bench, tmp_path, Device(rate=RATE), [PATIENT, PATIENT])
    assert "choose one of output-1, output-2 with --name" in restore(historian.frames)[1]
    assert restore(historian.frames, "--name", "output-1")[0] == original


@pytest.mark.parametrize("shapes", [("ab", "a", "ab"), ("a", "ab", "b"), ("a", "chosen", "a")])
async def test_each_recording_is_restored_as_the_output_then_was(bench, tmp_path, restore, shapes):
    pmus = {name: await bench.pmu(Device(rate=RATE, idcode=idcode)) for name, idcode in (("a", 7), ("b", 8))}
    sources, recordings = [{"name": name, "url": pmu.url} for name, pmu in pmus.items()], []

    def shaped(shape):
        chosen = {"sources": ["a"], "pmus": [700, 701]} if shape == "chosen" else {"sources": list(shape)}
        return settings(sources, PATIENT | {"idcode": 70} | chosen, journal={"folder": tmp_path / "journal"})

    async with Service(shaped(shapes[0])) as service:
        for turn, shape in enumerate(shapes):
            await service.reload(shaped(shape))
            historian, ticks = await bench.historian(service, 70), range(30 * turn, 30 * turn + 30)
            sent = {n: {t: p.device.data(t, [INVALID * (t % 30 == 20), 0]) for t in ticks} for n, p in pmus.items()}
            await asyncio.gather(*(pmu.play(ticks, sent[name]) for name, pmu in pmus.items()))
            await historian.through(ticks[-1])
            names = "a" if shape == "chosen" else shape
            recordings.append((historian.frames.copy(), [[sent[name][tick] for name in names] for tick in ticks]))
    for shape, (frames, originals) in zip(shapes, recordings, strict=True):
        restored, _ = restore(frames)
        assert [raw[14:-2] for raw in restored] == [b"".join(raw[14:-2] for raw in slot) for slot in originals]
        if len(shape) == 1:
            assert restored == [raw for (raw,) in originals]
