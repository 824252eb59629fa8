"""Short ways to run the detector and read its verdicts."""

import numpy as np

from pdc_filter.recovery.detection import Detector


def detect(channels, values):
    """Return {slot: suspect columns} and the findings."""
    detector = Detector(channels)
    return digest(detector.scan(0, values) + detector.flush())


def digest(verdicts):
    suspects = {v.slot: np.flatnonzero(v.suspect).tolist() for v in verdicts if v.suspect is not None}
    return suspects, [finding for verdict in verdicts for finding in verdict.findings]


def causes(findings):
    return [(finding.slot, finding.cause, finding.pmus) for finding in findings]
