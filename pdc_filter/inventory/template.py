"""The settings file for a list of devices: every source, one output, and the next things to set as comments."""

import json
from collections.abc import Sequence
from itertools import count

from pdc_filter.inventory.devices import Device

_USUAL_PORT = 4712

_HEAD = """\
# Made by `pdc-filter init`. Relative paths start at this file. The next steps are:
#
#   pdc-filter commission FILE.toml    listens for a minute, and prints tables that mend what is miswired
#   pdc-filter check FILE.toml         says what these settings would do
#   pdc-filter run --config FILE.toml

version = 1
state_folder = 'state'      # remembers each PMU's channels, so one that is down at a start keeps its place
# http = "127.0.0.1:8080"   # the dashboard, /metrics and /healthz
# max_channels = 30000      # enough for a thousand PMUs of a dozen phasors

[repair]
max_gap_s = 2.0             # never fill a gap for longer than this
# max_outage_s = 60         # but let live neighbours stand in for a lost PMU for this long

# [journal]
# folder = 'journal'        # every substitution, with the original bytes

# With no `sources`, an output carries them all in one stream. Add a table for each consumer that wants its own.
[[output]]
name = "all"
listen = "tcp://127.0.0.1:{port}"   # this machine only. For others, use 0.0.0.0 and list them in `allow`
# allow = ["192.0.2.40"]
# idcode = 100              # by default, the first source's
# wait_ms = 1000            # how long a late PMU is awaited before it is estimated
# derive = ["positive"]     # positive sequence from three-phase sets, as a state estimator needs
"""


def settings_text(devices: Sequence[Device]) -> str:
    local_ports = {device.endpoint.port for device in devices if device.endpoint.host.startswith(("127.", "localhost"))}
    lines = [_HEAD.format(port=next(port for port in count(_USUAL_PORT) if port not in local_ports))]
    for device, earlier in zip(devices, first_with_idcode(devices), strict=True):
        # A JSON string of printable text is a TOML string too.
        lines += ["[[source]]", f"name = {json.dumps(device.name, ensure_ascii=False)}"]
        lines.append(f"url = {json.dumps(str(device.endpoint), ensure_ascii=False)}")
        if earlier is not device:
            lines.append(f"# {earlier.name} has this IDCODE too. `commission` prints a table that renumbers one.")
        lines.append("")
    return "\n".join(lines)


def first_with_idcode(devices: Sequence[Device]) -> list[Device]:
    """For each device, the first in the list that has its IDCODE. That is itself, unless the IDCODE repeats."""
    firsts: dict[int | None, Device] = {}
    return [firsts.setdefault(device.endpoint.idcode, device) for device in devices]
