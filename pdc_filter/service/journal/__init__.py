"""A record of everything that the filter changed or held back, from which the original stream can be restored."""

from pdc_filter.service.journal.files import Reader
from pdc_filter.service.journal.restore import Restorer
from pdc_filter.service.journal.writer import Journal

__all__ = ["Journal", "Reader", "Restorer"]
