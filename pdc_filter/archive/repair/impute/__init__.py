"""Repair of recordings with both sides of each gap in view: one file or many, on all cores or on a cluster."""

from pdc_filter.archive.repair.impute.batch import Batch, FileResult
from pdc_filter.archive.repair.impute.inputs import find_inputs
from pdc_filter.archive.repair.impute.workers import Workers, start_workers

__all__ = ["Batch", "FileResult", "Workers", "find_inputs", "start_workers"]
