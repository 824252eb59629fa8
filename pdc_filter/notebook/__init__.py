"""Recordings as pandas DataFrames.

A DataFrame is read and repaired as the Parquet file that it would make, so it follows the same rules as any table.
"""

from pdc_filter.errors import PdcFilterError

try:
    import pandas  # noqa: F401
except ImportError:
    raise PdcFilterError("pdc_filter.read and pdc_filter.impute need pandas; install 'pdc-filter[pandas]'") from None

from pdc_filter.notebook.functions import impute, read

__all__ = ["impute", "read"]
