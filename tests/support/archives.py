"""An archive that a scribe writes in this process, on a fake clock."""

from datetime import UTC, datetime

from c37118 import StreamInfo
from pdc_filter.history.keeper import Limits
from pdc_filter.history.messages import Batch, Change, Description
from pdc_filter.history.scribe import Scribe
from tests.support.rig import START

DELAY_S = 0.02


def iso(seconds):
    """So long after tick 0."""
    return datetime.fromtimestamp(START + seconds, UTC).isoformat()


def window(since_s, until_s):
    return "--since", iso(since_s), "--until", iso(until_s)


class Run:
    """One run of a filter, from `now_s` after tick 0. With `host_s`, the host's clock is that far ahead."""

    def __init__(self, folder, now_s=0.0, limits=None, host_s=0.0):
        self.reports, self.now_s, self.limits = [], now_s, limits or Limits()
        self.restored, self.suspects = [], []
        self._scribe, self._epoch_s, self._tape = Scribe(folder, self.reports.append), START + host_s, []

    def describe(self, name, device, kind="source", transport="tcp", source=None):
        source = (source or name) if kind == "source" else None
        description = Description(StreamInfo.from_frame(device.frame), transport, source)
        self._tape.append(Change(name if kind == "source" else (name,), description))
        return self

    def play(self, arrivals, kind="source"):
        """Each is (time, name, frame), as `rig.schedule` makes them."""
        for at, name, frame in sorted(arrivals, key=lambda arrival: arrival[0]):
            self.until(at)
            time_us = round((self._epoch_s + at + DELAY_S) * 1e6)
            self._tape.append((time_us, [name if kind == "source" else (name,)], [frame]))
        return self

    def until(self, at):
        while self.now_s + 1 <= at:
            self.now_s += 1
            self._send()
        return self

    def finish(self):
        self.now_s += 1
        self._send()
        self._scribe.finish()

    def _send(self):
        self._scribe.take(Batch(self._epoch_s + self.now_s, self.limits, self._tape, self.restored, self.suspects, {}))
        self._tape, self.restored, self.suspects = [], [], []
