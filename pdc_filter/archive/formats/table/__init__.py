"""Tables as people save them: CSV and similar text (also gzipped), xlsx and Parquet.

`recording.TableRecording` opens one: `detect` works out its layout from the first rows, and `read` then gives its
rows as chunks. `write` puts estimates back into it, or makes a new table that is read with no options.
Imports run one way: `detect`, `write` > `read` > the modules here that spell single cells.
"""

from pdc_filter.archive.formats.table.options import ROLES, TableOptions

__all__ = ["ROLES", "TableOptions"]
