"""Tables as people save them: CSV and similar text (also gzipped), xlsx and Parquet.

Reading::

    table = open_table(path, TableOptions())   # a Table can be pickled
    table.channels                             # recovery Channels: volts, amperes, radians, absolute Hz
    table.channel_names, table.pmu_names       # unique and printable; so is table.extra_names
    table.rate, table.size                     # slots per second; the total that chunk.progress counts up to
    table.first_slot, table.last_slot          # these two and describe() scan the time column, once
    table.describe()                           # lines that say how the file was understood
    for chunk in table.chunks(rows=10_000):    # TableChunk, in time order; may be called again
        ...

Writing the same table back with estimates merged in, as any type of table::

    table.rewrite(path, patches, table_format(output))   # patches: TablePatch, in slot order

Writing a new table, which `open_table` reads with no options::

    write_table(path, "csv", channels, channel_names, pmu_names, chunks, extra_names=())   # chunks: FreshChunk

Both writers write straight to `path`, whatever its name. Every refusal is a `PdcFilterError`.
"""

from typing import TYPE_CHECKING

from pdc_filter.archive.formats.lazy import on_first_use
from pdc_filter.archive.formats.table.chunks import FreshChunk, TableChunk, TablePatch
from pdc_filter.archive.formats.table.formats import looks_like_table, table_format
from pdc_filter.archive.formats.table.options import ROLES, TableOptions

if TYPE_CHECKING:
    from pdc_filter.archive.formats.table.table import Table, open_table
    from pdc_filter.archive.formats.table.write.fresh import write_table
else:
    __getattr__ = on_first_use(__name__, {"write_table": "write.fresh", "Table": "table", "open_table": "table"})

__all__ = [
    "ROLES",
    "FreshChunk",
    "Table",
    "TableChunk",
    "TableOptions",
    "TablePatch",
    "looks_like_table",
    "open_table",
    "table_format",
    "write_table",
]
