"""`pdc-filter demo`: a lossy PMU, the real filter and a client, joined by loopback sockets."""

import asyncio
import time
from collections.abc import Callable, Iterator
from importlib import resources

import click
import numpy as np

from c37118 import ConfigFrame, Layout, Schedule, StreamInfo
from c37118.aio import Client, Handler, Server
from c37118.framing import time_of
from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.cli.progress import say
from pdc_filter.cli.speed import require_speed
from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.impairment import Impairer, Impairment, as_filler
from pdc_filter.evaluation.trial import Outcome, Trial
from pdc_filter.evaluation.wording import figure
from pdc_filter.recovery.channels import Floats, Mask
from pdc_filter.recovery.native import library
from pdc_filter.service.logs import logging_to_stderr
from pdc_filter.service.process import tuned_runtime
from pdc_filter.service.replay import Player, cues, relabelled, run_until_stopped
from pdc_filter.service.service import Service
from pdc_filter.service.settings import parse_settings

_HARM = Impairment(loss=0.05, bursts=0.004, burst_frames=15, flagged=0.02, after_s=5.0)
_AWAY_BLOCK = 2  # GEN 3
_AWAY_S = (23, 35)  # in the swings after the fault, which a hold cannot follow
_MAX_OUTAGE_S = 60
_SPEED = 3.0  # the recording lasts 40 s
_CONNECT_S = 20.0
_SETTLE_S = 0.3  # for the last command, or the last frames, to come through


class _Consumer(Handler):
    def __init__(self) -> None:
        self.trial: Trial | None = None
        self._answered = asyncio.Event()

    def described(self, info: StreamInfo) -> None:
        if info.cfg3:  # the last thing that a client asks for before it turns data on
            self._answered.set()

    async def until_streaming(self) -> None:
        try:
            await asyncio.wait_for(self._answered.wait(), _CONNECT_S)
        except TimeoutError:
            raise PdcFilterError("the demo's client cannot reach the filter; let this program use 127.0.0.1") from None
        await asyncio.sleep(_SETTLE_S)

    def data(self, frame: bytes, arrived: float) -> None:
        if self.trial:
            self.trial.received(frame, time.perf_counter())


@click.command()
@click.option("--http", metavar="HOST:PORT", help="Serve the dashboard, and keep playing until Ctrl-C.")
@click.option("--speed", type=float, metavar="X", help=f"Times real time.  [default: {_SPEED:g}; with --http, 1]")
def command(http: str | None, speed: float | None) -> None:
    """Watch the filter rebuild a lossy stream; needs no PMU.

    A simulated grid is replayed with frames lost, blocks flagged and one PMU away for 12 s, through the filter, to a
    client. What the client receives is scored against the data that was withheld.
    """
    speed = (1.0 if http else _SPEED) if speed is None else speed
    require_speed(speed)
    library.load()  # `run` would start with rotating hold while this compiles, and the scores would be that method's
    with resources.as_file(resources.files("pdc_filter") / "data" / "demo.PmuCapture") as path:
        stream = open_recording(path, InputOptions()).one_stream()
        config, truth = stream.config, [entry.frame for entry in stream.frames() if isinstance(entry.frame, bytes)]
    with logging_to_stderr("console", "error"), tuned_runtime() as collector:
        finished = run_until_stopped(_run(config, truth, http, speed, collector.on_idle))
    if not finished and not http:
        raise click.Abort


async def _run(
    config: ConfigFrame, recorded: list[bytes], http: str | None, speed: float, on_idle: Callable[[float], None]
) -> None:
    seconds = len(recorded) / config.config.schedule.rate
    away, layout = _outage(config, len(recorded)), Layout(config.config)
    with_outage = [as_filler(frame, layout, blocks) for frame, blocks in zip(recorded, away, strict=True)]
    async with Server("tcp://127.0.0.1:0") as pmu:
        source = f"{pmu.endpoint}/{config.idcode}"
        document = {
            "source": {"name": "ieee39", "url": source},
            "output": {"name": "historian", "listen": "tcp://127.0.0.1:0"},
            "repair": {"max_outage_s": _MAX_OUTAGE_S},
        }
        settings = parse_settings(document | ({"http": http} if http else {}), flags=True)
        async with Service(settings, on_idle=on_idle) as service:
            output = f"{service.endpoints()[0]}/{config.idcode}"
            async with Client(output, consumer := _Consumer()):
                say(_opening(config, seconds, speed, source, output, service.http_url), err=True)
                pmu.set_config(StreamInfo.from_frame(config))
                await consumer.until_streaming()
                truth, harmed = await _stamped_from_now(config.config.schedule, recorded, with_outage)
                trial = consumer.trial = Trial(config.config, truth, away)
                timed = Impairer(_HARM).apply(cues(lambda: [config, *harmed], loop=bool(http)))
                player = Player(pmu, speed, lambda frame: trial.sent(frame, time.perf_counter()))
                playing = asyncio.create_task(player.play(timed))
                try:
                    await asyncio.wait([playing], timeout=seconds / speed if http else None)
                    await asyncio.sleep(_SETTLE_S)
                    click.echo("\n".join(_report(trial.outcome())))
                    say(["", f"Still playing, for {service.http_url}; Ctrl-C stops it."] if http else [], err=True)
                    await playing
                finally:
                    playing.cancel()


def _outage(config: ConfigFrame, slots: int) -> Mask:
    """(slots, pmus)"""
    away = np.zeros((slots, len(config.config.pmus)), bool)
    start, stop = (round(seconds * config.config.schedule.rate) for seconds in _AWAY_S)
    away[start:stop, _AWAY_BLOCK] = True
    return away


async def _stamped_from_now(schedule: Schedule, *versions: list[bytes]) -> list[list[bytes]]:
    """Returns when the first frame is due, so that the dashboard's clocks and delays are those of a live PMU."""
    first_slot = round((time.time() + _SETTLE_S) * schedule.rate)
    shift = first_slot - schedule.slot(*time_of(versions[0][0])[:2])
    stamped = [[relabelled(frame, schedule, shift) for frame in frames] for frames in versions]
    await asyncio.sleep(first_slot / schedule.rate - time.time())
    return stamped


def _opening(config: ConfigFrame, seconds: float, speed: float, source: str, output: str, url: str | None) -> list[str]:
    stream = f"{len(config.config.pmus)} PMUs at {config.config.schedule.rate:g} frames/s"
    return [
        f"Playing {seconds:g} s of a simulated grid with a fault, at {speed:g}x: {stream}.",
        f"{config.config.pmus[_AWAY_BLOCK].station} is away from {_AWAY_S[0]} s to {_AWAY_S[1]} s.",
        f"PMU {source} -> filter {output} -> client",
        *([f"Dashboard: {url}"] if url else []),
        "",
    ]


def _report(outcome: Outcome) -> Iterator[str]:
    yield f"Frames lost      {outcome.lost_frames:5,}   rebuilt and marked {outcome.rebuilt_frames:5,}"
    yield f"Blocks flagged   {outcome.flagged_blocks:5,}   rebuilt and marked {outcome.rebuilt_blocks:5,}"
    yield f"Blocks in outage {outcome.outage_blocks:5,}   stood in for       {outcome.stood_in_blocks:5,}"
    yield f"Good frames      {outcome.good_frames:5,}   passed unchanged   {outcome.intact_frames:5,}"
    yield ""
    yield _row("TVE against the withheld truth, %", "median", "mean", "p99")
    for name, errors in outcome.tve_percent.items():
        yield _row(f"  {name}", *_spread(errors))
    for name, errors in outcome.outage_tve_percent.items():
        yield _row(f"  in the outage: {name}", *_spread(errors))
    yield ""
    yield _row("Added latency, with both sockets, ms", "median", "mean", "p99")
    yield _row("  good frames", *_spread(outcome.good_delays_ms))
    yield _row("  frames with a block rebuilt", *_spread(outcome.repaired_delays_ms))


def _spread(values: Floats) -> list[str]:
    if not len(values):
        return [figure(None)] * 3
    return [figure(float(value)) for value in (np.median(values), values.mean(), np.percentile(values, 99))]


def _row(label: str, *cells: str) -> str:
    return f"{label:38}" + "".join(f"{cell:>9}" for cell in cells)
