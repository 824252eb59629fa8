"""A utility's list of PMUs, made into a settings file.

grids      a text file or a workbook as rows of text
devices    which columns hold what, and each row checked
template   the commented settings
"""

from pdc_filter.inventory.devices import read_inventory
from pdc_filter.inventory.template import settings_text

__all__ = ["read_inventory", "settings_text"]
