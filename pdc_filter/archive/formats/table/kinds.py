"""Which type of table a file is."""

from pathlib import Path

KINDS = ("csv", "tsv", "txt", "xlsx", "parquet", "csv.gz", "tsv.gz", "txt.gz")
_OLD_EXCEL = b"\xd0\xcf\x11\xe0"


def kind_named(path: Path) -> str | None:
    """The kind that an output's extension asks for, or None if it is not a table's."""
    return next((name for name in KINDS if path.name.lower().endswith(f".{name}")), None)


def container(path: Path) -> str | None:
    """One of "text", "xlsx", "xls" and "parquet", by content, or None."""
    import zipfile  # these are slow to import, and a capture never comes here

    from pdc_filter.archive.formats.table.read.text_format import is_text

    with path.open("rb") as file:
        magic = file.read(4)
    if magic == b"PAR1":
        return "parquet"
    if magic == _OLD_EXCEL:
        return "xls"
    if magic == b"PK\x03\x04":
        try:
            with zipfile.ZipFile(path) as archive:
                return "xlsx" if "xl/workbook.xml" in archive.namelist() else None
        except zipfile.BadZipFile:
            return "xlsx"  # cut short: its reader says so
    return "text" if is_text(path) else None


def looks_like_table(path: Path) -> bool:
    """Whether the content is text, a workbook or Parquet. Ask about other text formats, such as COMTRADE, first."""
    try:
        return container(path) is not None
    except OSError:
        return False
