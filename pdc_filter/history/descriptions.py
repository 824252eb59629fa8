"""What a source has said of its stream, as the frames that a capture begins with."""

from dataclasses import replace

from c37118 import ConfigFrame, FrameError, FrameType, HeaderFrame, StreamInfo
from c37118.fragments import fragment_config
from c37118.framing import idcode_of, time_of


def config_frames(info: StreamInfo, data: bytes) -> list[ConfigFrame]:
    """Each configuration that it has, the one that governs first. They are dated and addressed as `data` is."""
    soc, fracsec, _ = time_of(data)
    forms = {FrameType.CFG2: info.config, FrameType.CFG3: info.cfg3, FrameType.CFG1: info.cfg1}
    if info.cfg3 is info.config:  # the source has no CFG-2
        del forms[FrameType.CFG2]
    return [
        ConfigFrame(
            idcode=idcode_of(data),
            soc=soc,
            fracsec=fracsec,
            version=2 if kind == FrameType.CFG3 else info.version,
            config=config,
            frame_type=kind,
        )
        for kind, config in forms.items()
        if config
    ]


def description_frames(info: StreamInfo, data: bytes) -> list[bytes]:
    """Those configurations and the header, encoded. Raises FrameError if one cannot be."""
    try:
        frames = [fragment for frame in config_frames(info, data) for fragment in fragment_config(frame)]
    except FrameError:  # it is too large for any form but a CFG-3
        cfg3 = info.config_as(FrameType.CFG3)
        frames = fragment_config(config_frames(replace(info, config=cfg3, cfg3=cfg3, cfg1=None), data)[0])
    if info.header is not None:
        soc, fracsec, _ = time_of(data)
        header = HeaderFrame(idcode=idcode_of(data), soc=soc, fracsec=fracsec, version=info.version, text=info.header)
        frames.append(header.encode())
    return frames
