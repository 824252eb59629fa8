"""Self-contained HTML reports: each holds its style, its plots and their library, and fetches nothing."""

from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.repairs import Circumstances, write_repair_report

__all__ = ["Circumstances", "RepairLog", "write_repair_report"]
