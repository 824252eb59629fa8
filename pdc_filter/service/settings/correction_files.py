"""The corrections in a TOML file, for the commands that read recordings.

It may be a whole settings file, or only `[[source.pmu]]` tables. No other key is looked at, but for a source's name
and address, which say what stream its tables are about.
"""

from pathlib import Path
from typing import Annotated, Any

from pydantic import AfterValidator, BaseModel, Field, ValidationError

from pdc_filter.conditioning.plan import SourceCorrections
from pdc_filter.errors import PdcFilterError
from pdc_filter.service.settings.corrections import PmuSettings, one_table_each
from pdc_filter.service.settings.loading import explain
from pdc_filter.service.settings.toml_text import read_toml
from pdc_filter.service.settings.values import Name, Several, SourceUrl


class _Source(BaseModel):
    name: Name = ""
    url: SourceUrl | None = None
    twins: Several[SourceUrl] = ()
    pmu: Annotated[Several[PmuSettings], AfterValidator(one_table_each)] = ()


class _File(BaseModel):
    source: Several[_Source] = Field(default=())


def load_corrections(path: Path, source: str | None = None) -> tuple[SourceCorrections, ...]:
    """Those of every source, or of the one with this name. Raises OSError or PdcFilterError."""
    document: dict[str, Any] = read_toml(path)
    try:
        tables = _File.model_validate(document).source
    except ValidationError as error:
        raise PdcFilterError(f"{path}: {explain(error, document)}") from None
    if source is not None:
        names = ", ".join(table.name for table in tables if table.pmu and table.name) or "none"
        tables = tuple(table.model_copy(update={"url": None}) for table in tables if table.name == source)
        if not tables:
            raise PdcFilterError(f'{path} has no source called "{source}"; those with corrections are: {names}')
    if not any(table.pmu for table in tables):
        raise PdcFilterError(f"{path} has no [[source.pmu]] table to apply; `pdc-filter commission` prints them")
    return tuple(
        SourceCorrections(
            table.name,
            tuple((link.address, link.idcode) for link in (table.url, *table.twins) if table.url and link),
            tuple(pmu.plan() for pmu in table.pmu),
        )
        for table in tables
    )
