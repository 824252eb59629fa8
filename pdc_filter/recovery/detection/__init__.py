"""Finds the bad data that STAT does not flag, and tells it from grid events. Arrays in, verdicts out."""

from pdc_filter.recovery.detection.detector import Detector
from pdc_filter.recovery.detection.verdicts import Cause, Finding, Verdict

__all__ = ["Cause", "Detector", "Finding", "Verdict"]
