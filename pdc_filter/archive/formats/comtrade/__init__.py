"""COMTRADE records of phasors (IEEE C37.111, 1991 to 2013), as a .cfg and .dat pair or as one .cff."""

from typing import TYPE_CHECKING

from pdc_filter.archive.formats.comtrade.files import is_comtrade, output_files
from pdc_filter.archive.formats.comtrade.header import VARIANTS
from pdc_filter.archive.formats.lazy import on_first_use

if TYPE_CHECKING:
    from pdc_filter.archive.formats.comtrade.fresh import write_comtrade
    from pdc_filter.archive.formats.comtrade.record import ComtradeRecording
    from pdc_filter.archive.formats.comtrade.rewrite import rewrite_comtrade
else:
    __getattr__ = on_first_use(
        __name__, {"write_comtrade": "fresh", "ComtradeRecording": "record", "rewrite_comtrade": "rewrite"}
    )

__all__ = ["VARIANTS", "ComtradeRecording", "is_comtrade", "output_files", "rewrite_comtrade", "write_comtrade"]
