"""The `[[source.pmu]]` table: what is to be put right in one PMU."""

from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from pdc_filter.conditioning.plan import PmuCorrection
from pdc_filter.service.settings.values import FOLDED, ChannelPattern, Idcode, Name, Number, Table, Whole

_LARGEST_FACTOR = 1e9  # a ratio and a unit together come nowhere near


def _usable_factor(factor: float) -> float:
    if not 1 / _LARGEST_FACTOR <= abs(factor) <= _LARGEST_FACTOR:
        raise ValueError(f"give a factor such as 0.6, or -1 for a reversed polarity, not {factor:g}")
    return factor


def _lists_of(count: int, example: str) -> BeforeValidator:
    """One list of names may stand for a list of such lists."""

    def validate(value: object) -> object:
        if isinstance(value, list | tuple) and value and all(isinstance(name, str) for name in value):
            value = [value]
        if not isinstance(value, list | tuple):
            raise ValueError(f"write lists of {count} names, as in [{example}]")
        for names in value:
            if not isinstance(names, list | tuple) or len(names) != count or len(set(map(repr, names))) != count:
                raise ValueError(f"give {count} different names in each list, as in [{example}], not {names!r}")
        return value

    return BeforeValidator(validate)


_Names = tuple[tuple[ChannelPattern, ...], ...]


class PmuSettings(Table):
    idcode: Idcode | None = None
    block: Annotated[Whole, Field(ge=1, le=0xFFFF)] | None = None
    new_idcode: Annotated[Whole, Field(ge=1, le=0xFFFE)] | None = None
    station: Name | None = None
    rename: dict[ChannelPattern, Name] = Field(default_factory=dict)
    retype: dict[ChannelPattern, Annotated[Literal["voltage", "current"], FOLDED]] = Field(default_factory=dict)
    swap: Annotated[_Names, _lists_of(2, '["VB", "VC"]')] = ()
    scale: dict[ChannelPattern, Annotated[Number, AfterValidator(_usable_factor)]] = Field(default_factory=dict)
    rotate_deg: dict[ChannelPattern, Annotated[Number, Field(ge=-360, le=360)]] = Field(default_factory=dict)
    angles_in_degrees: bool = False
    phases: Annotated[_Names, _lists_of(3, '["CH 1", "CH 2", "CH 3"]')] = ()
    pairs: Annotated[_Names, _lists_of(2, '["VA", "IA"]')] = ()

    @model_validator(mode="after")
    def _says_which(self) -> Self:
        if self.idcode is None and self.block is None:
            raise ValueError("say which PMU it is about, with idcode as it arrives, or with block counted from 1")
        return self

    def steps(self) -> list[str]:
        """The keys that ask for something."""
        return [key for key, value in self if value and key not in ("idcode", "block")]

    def plan(self) -> PmuCorrection:
        keys = self.model_dump(exclude={"rename", "retype", "scale", "rotate_deg"})
        return PmuCorrection(
            **keys,
            rename=tuple(self.rename.items()),
            retype=tuple(self.retype.items()),
            scale=tuple(self.scale.items()),
            rotate_deg=tuple(self.rotate_deg.items()),
        )


def one_table_each(tables: tuple[PmuSettings, ...]) -> tuple[PmuSettings, ...]:
    seen = set()
    for table in tables:
        which = ("block", table.block) if table.block else ("idcode", table.idcode)
        if which in seen:
            raise ValueError(f"two tables have {which[0]} = {which[1]}; join them into one")
        seen.add(which)
    return tables
