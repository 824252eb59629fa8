"""What only a source's CFG-3 says reaches the clients of any output that carries it."""

from dataclasses import replace

from c37118 import (
    AnalogChannel,
    Command,
    ConfigFrame,
    Configuration,
    Format,
    FrameType,
    PhasorChannel,
    PmuConfig,
    StreamInfo,
    decode_frame,
)
from c37118.config import FLOAT_POLAR, Component
from pdc_filter.conditioning.conversion.configuration import Designer
from pdc_filter.conditioning.plan import ConversionPlan
from pdc_filter.service.description import describe_converted, describe_output
from tests.support.live import RATE, until
from tests.support.rig import Device

SHORT = PmuConfig("HARBOUR", 1, (PhasorChannel("V", scale=9.0), PhasorChannel("I", True, 0.5)), format=Format(0))
FULL = replace(
    SHORT,
    station="Harbour North, bay 4",
    phasors=(
        PhasorChannel("Bus voltage", False, 9.001, 0.1, Component.PHASE_B),
        PhasorChannel("Line current", True, 0.5, 0.2, Component.ZERO_SEQUENCE),
    ),
    global_id=b"sixteen bytes ID",
    latitude=45.5,
    service_class="P",
)


def source(short, full=None):
    return StreamInfo(7, Configuration((short,), 30), cfg3=full and Configuration((full,), 30))


def described(pmus, *sources):
    frame = ConfigFrame(idcode=9, config=Configuration(pmus, 30))
    return describe_output(frame, sources).config_as(FrameType.CFG3).pmus


def test_namesakes_keep_each_its_own_facts():
    other = replace(FULL, latitude=12.0)
    blocks = described((SHORT,) * 3, source(SHORT, FULL), source(SHORT), source(SHORT, other))
    assert blocks == (FULL, SHORT, other)


def test_a_block_that_could_be_either_of_two_gets_the_facts_of_neither():
    assert described((SHORT,), source(SHORT, FULL), source(SHORT)) == (SHORT,)


def converted(*sources, **plan):
    frame = ConfigFrame(idcode=9, config=Configuration((SHORT,), 30))
    made = Designer(ConversionPlan(**plan), frame, None, 0).frame
    (block,) = describe_converted(made, describe_output(frame, sources)).config_as(FrameType.CFG3).pmus
    return block


def test_a_converted_choice_of_channels_keeps_its_facts_and_what_was_not_applied():
    block = converted(source(SHORT, FULL), format="float", coordinates="polar", channels=("I",), bounds=True)
    current = PhasorChannel("Line current", True, 1.0, 0.2, Component.ZERO_SEQUENCE)
    assert block == replace(FULL, format=FLOAT_POLAR, phasors=(current,), analogs=(AnalogChannel("BOUND %TVE"),))


async def test_a_concentrated_output_offers_its_sources_own_cfg3(bench):
    device = Device(rate=RATE)
    blocks = tuple(replace(pmu, latitude=45.5, global_id=FULL.global_id) for pmu in device.config.pmus)
    cfg3 = ConfigFrame(idcode=7, config=replace(device.config, pmus=blocks), frame_type=FrameType.CFG3, version=2)
    pmus = [await bench.pmu(device, {Command.SEND_CFG3: cfg3}), await bench.pmu(Device(rate=RATE, idcode=8))]
    historian = await bench.historian(await bench.service(pmus))
    historian.ask(Command.SEND_CFG3)

    def offered():
        return [decode_frame(raw).config.pmus for raw in historian.of_type(FrameType.CFG3)]

    await until(lambda: offered() and offered()[-1][0].latitude == 45.5)
    assert [pmu.global_id for pmu in offered()[-1]] == [FULL.global_id] * 2 + [bytes(16)] * 2
    assert len(historian.configs) == 1
