"""`pdc-filter replay`: a recording, served as a PMU would serve it."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import click

from c37118.aio import Endpoint, Scheme, Server, ServerHandler
from pdc_filter.archive import InputOptions, open_recording
from pdc_filter.cli.input_options import input_options
from pdc_filter.cli.progress import say, warn
from pdc_filter.cli.speed import require_speed
from pdc_filter.errors import PdcFilterError
from pdc_filter.evaluation.impairment import Cue, Impairer, Impairment
from pdc_filter.evaluation.wording import plural
from pdc_filter.service.replay import Player, cues, run_until_stopped

_DRAIN_S = 10.0  # at the end of the recording, for clients to take what is still queued


def _share(text: str) -> float:
    """A percentage with its sign, or else a share from 0 to 1."""
    try:
        return float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise click.BadParameter(f"{text!r} is not a share such as 10%") from None


class _Narrator(ServerHandler):
    def joined(self, address: str) -> None:
        say([f"{address} joined"], err=True)

    def left(self, address: str, reason: str) -> None:
        say([f"{address} left: {reason}"], err=True)

    def problem(self, message: str) -> None:
        warn([message])


@click.command(context_settings={"show_default": True})
@click.argument("capture", type=click.Path(path_type=Path))
@click.option("--listen", default="tcp://127.0.0.1:4712", metavar="URL", help="/IDCODE on the end relabels the stream.")
@click.option("--speed", default=1.0, metavar="X", help="Times the recorded pace; inf is as fast as it is read.")
@click.option("--loop", is_flag=True, help="Go round for ever, with advancing timestamps.")
@click.option("--loss", type=_share, default="0%", metavar="N%", help="The share of frames to lose at random.")
@click.option(
    "--bursts", type=_share, default="0%", metavar="N%", help="The share of frames at which a burst of loss starts."
)
@click.option("--burst-frames", default=Impairment.burst_frames, metavar="N", help="Frames lost in each burst.")
@click.option(
    "--flagged", type=_share, default="0%", metavar="N%", help="The share of blocks to send as flagged filler."
)
@click.option("--jitter-ms", default=0.0, metavar="MS", help="Delay each frame by up to this; UDP reorders.")
@click.option("--after", "after_s", default=0.0, metavar="SECONDS", help="Lose and flag nothing before this time.")
@click.option("--seed", default=0, metavar="N", help="The same seed does the same harm.")
@input_options
def command(capture: Path, listen: str, speed: float, loop: bool, input_options: InputOptions, **harm: Any) -> None:
    """Serve a recording as a PMU would, with loss if you ask.

    \b
    pdc-filter replay field.pcap --listen tcp://127.0.0.1:4712 --loop --loss 10%

    A URL starts with tcp, tls, udp, tcp+udp or udp-push. Play starts when a client turns data on. It stops at the end
    of the recording, or on Ctrl-C or SIGTERM, and prints a summary.
    """
    require_speed(speed)
    impairer, endpoint = Impairer(Impairment(**harm)), Endpoint.listener(listen)
    if loop and 1 in (harm["loss"], harm["bursts"]):
        raise PdcFilterError("a loop that loses every frame would send nothing; give a share below 1")
    recording = open_recording(capture, input_options)
    recording.require_plausible()
    stream = recording.one_stream()
    idcode = stream.config.idcode if endpoint.idcode is None else endpoint.idcode
    warn(recording.warnings)

    timed = cues(lambda: (entry.frame for entry in stream.frames()), loop=loop, idcode=endpoint.idcode)
    server = Server(endpoint, handler=_Narrator())
    player = Player(server, speed)
    finished = run_until_stopped(_serve(server, player, impairer.apply(timed, ordered=endpoint.ordered), idcode))
    harmed = f"lost {plural(impairer.lost_frames, 'frame')} and flagged {plural(impairer.flagged_blocks, 'block')}"
    clients = "" if endpoint.scheme == Scheme.UDP_PUSH else f" to {plural(server.counters.accepted, 'client')}"
    say([f"{'Finished' if finished else 'Stopped'}: sent {plural(player.frames, 'frame')}{clients}; {harmed}."])


async def _serve(server: Server, player: Player, timed: Iterator[Cue], idcode: int) -> None:
    async with server:
        waiting = "" if server.endpoint.scheme == Scheme.UDP_PUSH else "; waiting for a client to turn data on"
        say([f"serving {replace(server.endpoint, idcode=idcode)}{waiting}"], err=True)
        await player.play(timed)
        await server.drain(_DRAIN_S)
