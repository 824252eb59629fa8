"""Self-contained HTML reports: no script, and nothing fetched from anywhere."""

from pdc_filter.evaluation.report.log import RepairLog
from pdc_filter.evaluation.report.repairs import write_repair_report

__all__ = ["RepairLog", "write_repair_report"]
