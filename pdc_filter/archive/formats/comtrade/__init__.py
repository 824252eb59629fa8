"""COMTRADE records of phasors (IEEE C37.111, 1991 to 2013), as a .cfg and .dat pair or as one .cff."""

from typing import TYPE_CHECKING

from pdc_filter.archive.formats.comtrade.header import VARIANTS
from pdc_filter.archive.formats.lazy import on_first_use

if TYPE_CHECKING:
    from pdc_filter.archive.formats.comtrade.read.recording import ComtradeRecording
    from pdc_filter.archive.formats.comtrade.write.fresh import write_comtrade
    from pdc_filter.archive.formats.comtrade.write.rewrite import rewrite_comtrade
else:
    __getattr__ = on_first_use(
        __name__,
        {"ComtradeRecording": "read.recording", "write_comtrade": "write.fresh", "rewrite_comtrade": "write.rewrite"},
    )

__all__ = ["VARIANTS", "ComtradeRecording", "rewrite_comtrade", "write_comtrade"]
