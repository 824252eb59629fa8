"""Every setting, with its default and its range. The fields are the keys of the TOML file."""

from dataclasses import replace
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from c37118.aio import Endpoint, Limits, Scheme
from c37118.client import Timeouts
from pdc_filter.conditioning.plan import (
    ConversionPlan,
    LinkPlan,
    OutputPlan,
    Plan,
    RepairPlan,
    SourcePlan,
)
from pdc_filter.errors import PdcFilterError
from pdc_filter.history.keeper import Limits as ArchiveLimits
from pdc_filter.recovery.finishing.limits import LONGEST_OUTAGE_S
from pdc_filter.recovery.model import METHODS
from pdc_filter.recovery.published import ONLINE_ROWS, ONLINE_WINDOW, matrix_shape
from pdc_filter.service.settings.corrections import PmuSettings, one_table_each
from pdc_filter.service.settings.values import (
    FOLDED,
    Allowed,
    ChannelPattern,
    FilePath,
    HttpAddress,
    Idcode,
    ListenUrl,
    Name,
    Number,
    Several,
    SourceUrl,
    StatCode,
    Table,
    Whole,
    is_loopback,
    resolve_path,
)
from pdc_filter.service.transports import takes_records

VERSION = 1
MEGABYTE = 1 << 20

# Frames and history are kept for as long as these two, so they bound the memory.
_LONGEST_WAIT_MS = 60_000
_LONGEST_GAP_S = 300
_LONGEST_CATCH_UP_S = 7 * 86_400
_LARGEST_FULL_SCALE = 5_000_000  # PHUNIT's 24 bits reach no further


class RepairSettings(Table):
    method: Annotated[str, FOLDED] = RepairPlan.method
    max_gap_s: Annotated[Number, Field(ge=0, le=_LONGEST_GAP_S)] = RepairPlan.max_gap_s
    max_outage_s: Annotated[Number, Field(ge=0, le=LONGEST_OUTAGE_S)] = RepairPlan.max_outage_s
    max_tve: Annotated[Number, Field(gt=0)] | None = None
    replace_suspect: bool = False
    groups: tuple[tuple[Idcode, ...], ...] = ()
    rows: Annotated[Whole, Field(ge=2, le=100)] | None = None
    window: Annotated[Whole, Field(ge=3, le=3000)] | None = None
    single_channel: bool = False

    @property
    def caution(self) -> str | None:
        """Why this method should not serve consumers, if it should not."""
        if self.method in ("paper", "hankel"):
            return f"the method {self.method} is for comparison, and does worse than holding the last value; use osvt"
        return None

    @field_validator("method")
    @classmethod
    def _known_method(cls, method: str) -> str:
        if method not in METHODS:
            raise ValueError(f"choose one of {', '.join(METHODS)}, not {method!r}")
        return method

    @field_validator("groups")
    @classmethod
    def _disjoint(cls, groups: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], ...]:
        members = [idcode for group in groups for idcode in group]
        if len(set(members)) < len(members):
            raise ValueError(f"PMU {max(members, key=members.count)} is listed twice; put it in one group")
        return groups

    @model_validator(mode="after")
    def _matrix_fits(self) -> Self:
        if self.method in ("paper", "hankel"):
            try:
                matrix_shape(self.rows, self.window, self.method == "hankel", ONLINE_ROWS, ONLINE_WINDOW)
            except PdcFilterError as error:
                raise ValueError(str(error)) from None
        elif self.rows or self.window or self.single_channel:
            raise ValueError("rows, window and single_channel are for the methods paper and hankel; choose one of them")
        return self


class TlsSettings(Table):
    ca: FilePath | None = None
    certificate: FilePath | None = None
    key: FilePath | None = None


def _secured(endpoint: Endpoint, info: ValidationInfo) -> Endpoint:
    """A tls:// address with the files of its table's `tls`, where it names none itself."""
    if endpoint.scheme != Scheme.TLS:
        return endpoint
    tls = info.data.get("tls") or TlsSettings()
    choices = (endpoint.ca, tls.ca), (endpoint.cert, tls.certificate), (endpoint.key, tls.key)
    ca, cert, key = (str(resolve_path(own, info) if own else shared or "") for own, shared in choices)
    if key and not cert:
        raise ValueError("a TLS key needs its certificate; add certificate to tls")
    return replace(endpoint, ca=ca, cert=cert, key=key)


def _require_tls_in_use(tls: TlsSettings | None, endpoints: tuple[Endpoint, ...]) -> None:
    if tls and all(endpoint.scheme != Scheme.TLS for endpoint in endpoints):
        raise ValueError("tls is set, yet no address starts with tls:// or sttps://; change the address, or remove tls")


class SourceSettings(Table):
    name: Name = ""
    tls: TlsSettings | None = None
    url: SourceUrl
    twins: Several[SourceUrl] = ()
    pass_codes: Several[StatCode] = ()
    config_file: FilePath | None = None
    timeout_s: Annotated[Number, Field(ge=0.5, le=3600)] = Timeouts.silence_s
    pmu: Annotated[Several[PmuSettings], AfterValidator(one_table_each)] = ()

    @field_validator("url", "twins")
    @classmethod
    def _with_tls(cls, value: Endpoint | tuple[Endpoint, ...], info: ValidationInfo) -> object:
        return _secured(value, info) if isinstance(value, Endpoint) else tuple(_secured(v, info) for v in value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_tls_in_use(self.tls, (self.url, *self.twins))
        if self.config_file and takes_records(self.url):
            raise ValueError("an STTP source is described by its metadata; remove config_file")
        if any(takes_records(twin) != takes_records(self.url) for twin in self.twins):
            raise ValueError("twins must all speak STTP or all C37.118; make the other a source of its own")
        return self

    @property
    def links(self) -> dict[str, Endpoint]:
        """The source's own link has its name."""
        return {self.name: self.url} | {f"{self.name} twin {k}": url for k, url in enumerate(self.twins, 1)}

    def plan(self) -> SourcePlan:
        links = tuple(LinkPlan(name, endpoint.ordered) for name, endpoint in self.links.items())
        corrections = tuple(table.plan() for table in self.pmu)
        return SourcePlan(
            self.name, links, frozenset(self.pass_codes) - {0}, idcode=self.url.idcode, corrections=corrections
        )


class OutputSettings(Table):
    name: Name = ""
    tls: TlsSettings | None = None
    listen: Annotated[Several[ListenUrl], Field(min_length=1)]
    sources: Annotated[Several[Name], Field(min_length=1)] = ()
    idcode: Annotated[Whole, Field(ge=1, le=0xFFFE)] | None = None
    pmus: Annotated[Several[Idcode], Field(min_length=1)] | None = None
    rate: Annotated[Whole, Field(ge=-0x7FFF, le=0x7FFF)] | None = None
    wait_ms: Annotated[Number, Field(ge=0, le=_LONGEST_WAIT_MS)] | None = None
    max_delay_ms: Annotated[Number, Field(ge=0, le=_LONGEST_WAIT_MS)] | None = None
    look_ahead: bool | None = None
    forward_late: bool = False
    estimate_code: StatCode = 0
    format: Annotated[Literal["float", "integer"], FOLDED] | None = None
    coordinates: Annotated[Literal["polar", "rectangular"], FOLDED] | None = None
    channels: Annotated[Several[ChannelPattern], Field(min_length=1)] | None = None
    full_scale: dict[ChannelPattern, Annotated[Number, Field(gt=0, le=_LARGEST_FULL_SCALE)]] | None = None
    bounds: bool = False
    anti_alias: bool = False
    derive: Several[Annotated[Literal["positive", "negative", "zero", "power"], FOLDED]] = ()
    mark_corrections: bool = False
    archive: bool | None = None
    catch_up_s: Annotated[Number, Field(ge=0, le=_LONGEST_CATCH_UP_S)] = 0
    allow: Several[Allowed] = ()
    max_clients: Annotated[Whole, Field(ge=1, le=10_000)] = Limits.max_clients
    max_commands_per_s: Annotated[Number, Field(gt=0)] = Limits.commands_per_s
    max_queue_mb: Annotated[Number, Field(ge=0.1, le=4096)] = Limits.queue_bytes / MEGABYTE

    @field_validator("listen")
    @classmethod
    def _with_tls(cls, endpoints: tuple[Endpoint, ...], info: ValidationInfo) -> tuple[Endpoint, ...]:
        return tuple(_secured(endpoint, info) for endpoint in endpoints)

    @field_validator("rate")
    @classmethod
    def _not_zero(cls, rate: int | None) -> int | None:
        if rate == 0:
            raise ValueError("give frames per second, or seconds per frame as a negative number, not 0")
        return rate

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        _require_tls_in_use(self.tls, self.listen)
        if self.catch_up_s and not any(endpoint.ordered for endpoint in self.listen):
            raise ValueError("only a client over TCP or TLS can catch up; listen on one of those, or remove catch_up_s")
        if self.catch_up_s and all(map(takes_records, self.listen)):
            raise ValueError("an STTP subscriber asks for past time itself; set [archive], and remove catch_up_s")
        if len(self._idcodes()) > 1:
            raise ValueError(f"the output has the IDCODEs {sorted(self._idcodes())} in its addresses; give it one")
        for endpoint in self.listen:
            if self.allow and endpoint.allow:
                raise ValueError(f"{endpoint} has an allow-list, and so has its output; keep one of them")
            if endpoint.scheme == Scheme.UDP and not (self.allow or endpoint.allow or is_loopback(endpoint.host)):
                raise ValueError(f"{endpoint} would send data to any forged address; list its clients with allow")
        return self

    @model_validator(mode="after")
    def _convertible(self) -> Self:
        if self.full_scale and self.format != "integer":
            raise ValueError("a full scale is for integers; set the format to integer, or remove it")
        if self.anti_alias and self.rate is None:
            raise ValueError("the anti-alias filter needs a rate to go down to; set the output's rate")
        if self.anti_alias and self.forward_late:
            raise ValueError("the anti-alias filter cannot forward late frames; turn one off, or wait longer instead")
        return self

    @property
    def is_archived(self) -> bool:
        """Whether an archive, if there is one, keeps it."""
        serves_past = self.catch_up_s > 0 or any(map(takes_records, self.listen))
        return serves_past if self.archive is None else self.archive

    def _idcodes(self) -> set[int]:
        return {code for code in (self.idcode, *(endpoint.idcode for endpoint in self.listen)) if code is not None}

    def limits(self, endpoint: Endpoint) -> Limits:
        queue_bytes = round(self.max_queue_mb * MEGABYTE)
        return Limits(self.allow or endpoint.allow, self.max_clients, self.max_commands_per_s, queue_bytes)

    def plan(self) -> OutputPlan:
        timing = {"wait_ms", "max_delay_ms", "look_ahead", "forward_late"}
        options = self.model_dump(include={"pmus", "rate", "estimate_code", *timing})
        options["takes_records"] = any(map(takes_records, self.listen))
        options["is_wide"] = all(map(takes_records, self.listen))
        idcode = min(self._idcodes(), default=None)
        return OutputPlan(self.name, self.sources, idcode, conversion=self._conversion(), **options)

    def _conversion(self) -> ConversionPlan | None:
        full_scale = tuple((self.full_scale or {}).items())
        plan = ConversionPlan(self.format, self.coordinates, self.channels, full_scale, self.bounds, self.anti_alias)
        plan = replace(plan, derive=tuple(sorted(set(self.derive))), mark_corrections=self.mark_corrections)
        return None if plan == ConversionPlan() else plan


class JournalSettings(Table):
    folder: FilePath
    max_mb: Annotated[Number, Field(ge=1, le=100_000_000)] = 1024


class ArchiveSettings(Table):
    folder: FilePath
    keep_days: Annotated[Number, Field(gt=0)] = 30
    max_gb: Annotated[Number, Field(gt=0)] = 100

    def limits(self) -> ArchiveLimits:
        return ArchiveLimits.of(self.keep_days, self.max_gb)


class LogSettings(Table):
    format: Annotated[Literal["console", "json"], FOLDED] = "console"
    level: Annotated[Literal["debug", "info", "warning", "error"], FOLDED] = "info"


class Settings(Table):
    """All that `run` is told. Make one with `load_settings` or `parse_settings`."""

    version: Whole = VERSION
    state_folder: FilePath | None = None
    http: HttpAddress | None = None
    max_channels: Annotated[Whole, Field(ge=1)] = 30_000  # a thousand PMUs of a dozen phasors each
    repair: RepairSettings = RepairSettings()
    journal: JournalSettings | None = None
    archive: ArchiveSettings | None = None
    log: LogSettings = LogSettings()
    source: Annotated[Several[SourceSettings], Field(min_length=1)]
    output: Annotated[Several[OutputSettings], Field(min_length=1)]

    @model_validator(mode="before")
    @classmethod
    def _readable_version(cls, document: Any) -> Any:
        """This comes first, since another version's keys would all look like mistakes."""
        if isinstance(document, dict) and str(document.get("version", VERSION)) not in (f"{VERSION}", f"{VERSION}.0"):
            raise ValueError(f"version: this release reads version {VERSION}; upgrade pdc-filter, or mend the number")
        return document

    @field_validator("source")
    @classmethod
    def _name_sources(cls, sources: tuple[SourceSettings, ...]) -> tuple[SourceSettings, ...]:
        def name(url: Endpoint) -> str:
            return url.address if url.idcode is None else f"{url.address}/{url.idcode}"

        return tuple(source.model_copy(update={"name": source.name or name(source.url)}) for source in sources)

    @field_validator("output")
    @classmethod
    def _name_outputs(cls, outputs: tuple[OutputSettings, ...], info: ValidationInfo) -> tuple[OutputSettings, ...]:
        every = tuple(source.name for source in info.data.get("source", ()))
        return tuple(
            output.model_copy(update={"name": output.name or f"output-{k}", "sources": output.sources or every})
            for k, output in enumerate(outputs, 1)
        )

    def plan(self) -> Plan:
        sources, outputs = tuple(s.plan() for s in self.source), tuple(o.plan() for o in self.output)
        return Plan(sources, outputs, RepairPlan(**self.repair.model_dump()))
