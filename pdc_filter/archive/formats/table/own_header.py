"""The header of the tables that we write from nothing. It states all that other tables leave to be detected.

Time [UTC 30/s 60Hz v1], North:STAT [dec], North:VA magnitude [V], North:VA angle [deg], North:FREQ [Hz], estimated
"""

import re
from collections.abc import Sequence
from fractions import Fraction

from pdc_filter.archive.labels import printable, unique
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.channels import Channels, Kind

VERSION = 1
EXTRA = "[as received]"
TIME_QUALITY = "TIME_QUALITY"  # the extra column that keeps that byte
_TIME = re.compile(
    r"(?i)Time \[UTC (?P<rate>[1-9]\d{0,4}(?:/[1-9]\d{0,3})?)/s (?P<nominal>\d+\.?\d*)Hz v(?P<version>\d+)\]"
)
_ENDINGS = {
    Kind.V_MAG: " magnitude [V]",
    Kind.I_MAG: " magnitude [A]",
    Kind.V_ANGLE: " angle [deg]",
    Kind.I_ANGLE: " angle [deg]",
    Kind.FREQ: " [Hz]",
    Kind.DFREQ: " [Hz/s]",
}


def spell_header(
    channels: Channels, rate: Fraction, channel_names: Sequence[str], pmu_names: Sequence[str], extras: Sequence[str]
) -> list[str]:
    """The names of the time, each PMU's STAT, each channel and each extra column."""
    pmus = unique([printable(name.replace(":", " ")) or "PMU" for name in pmu_names])
    leads = [c for c in range(len(channels)) if not channels.is_angle[c] or channels.partner[c] < 0]
    bare = []
    for channel in leads:
        pmu = channels.pmu[channel]
        name = re.sub(rf"^{re.escape(printable(pmu_names[pmu]))}[\s:._/-]+(?=.)", "", printable(channel_names[channel]))
        name = re.sub(r"(?i)[\s:._-]+(?:magnitude|mag|angle|ang)$", "", re.sub(r"\s*\[[^\]]*\]$", "", name))
        bare.append(f"{pmus[pmu]}:{name}")
    stems = dict(zip(leads, unique(bare), strict=True))
    names: list[str] = []
    for channel, (kind, partner) in enumerate(zip(channels.kind.tolist(), channels.partner.tolist(), strict=True)):
        ending = " angle of current [deg]" if kind == Kind.I_ANGLE and partner < 0 else _ENDINGS[kind]
        names.append(stems[channel if channel in stems else partner] + ending)
    time = f"Time [UTC {rate}/s {channels.nominal_hz:g}Hz v{VERSION}]"
    extra_names = unique([f"{printable(name)} {EXTRA}" for name in extras])
    return [printable(name) for name in (time, *(f"{pmu}:STAT [dec]" for pmu in pmus), *names, *extra_names)]


def read_time_name(names: Sequence[str]) -> tuple[float, float] | None:
    """The rate and the nominal frequency, if this is our header."""
    found = next(filter(None, map(_TIME.fullmatch, names)), None)
    if found is None:
        return None
    if int(found["version"]) > VERSION:
        raise PdcFilterError(f"it is in table format v{found['version']}, from a later pdc-filter; upgrade this one")
    return float(Fraction(found["rate"])), float(found["nominal"])
