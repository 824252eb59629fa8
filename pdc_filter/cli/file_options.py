"""What `condition`, `impute` and `convert` share: their options, their summary and their report."""

import heapq
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from pdc_filter.archive import Catalog, Chunk
from pdc_filter.archive.formats.comtrade.header import VARIANTS
from pdc_filter.archive.repair.outcome import GAPS_KEPT, Reason, Summary
from pdc_filter.archive.staging import require_writable
from pdc_filter.cli.method_help import describe_methods
from pdc_filter.cli.progress import say, warn
from pdc_filter.conditioning.plan import MAX_GAP_S
from pdc_filter.conditioning.stat_policy import MODIFIED, spelt_code
from pdc_filter.errors import PdcFilterError
from pdc_filter.recovery.finishing.limits import LONGEST_OUTAGE_S

if TYPE_CHECKING:
    from pdc_filter.evaluation.report import RepairLog

Command = Callable[..., Any]
PATH = click.Path(path_type=Path)
_NO_BEARING = ("--output", "--report", "--jobs", "--scheduler")  # on the values that are written


class Number(click.FloatRange):
    """A range that also refuses NaN, which passes every comparison."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        return number if math.isfinite(number) else self.fail(f"{value} is not a number", param, ctx)


class Code(click.Choice[str]):
    """A value of STAT bits 15-14, spelt as its two bits."""

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        return value if isinstance(value, int) else int(super().convert(spelt_code(value), param, ctx), 2)


def output_options(what: str) -> Callable[[Command], Command]:
    """Adds `output: Path` and `variant: str | None`."""
    output = click.option("-o", "--output", type=PATH, required=True, help=what)
    variant = click.option(
        "--comtrade",
        "variant",
        type=click.Choice(list(VARIANTS), case_sensitive=False),
        help="The type of COMTRADE to write.  [default: the input's, or float32]",
    )
    return lambda command: output(variant(command))


def repair_options(
    methods: Sequence[str], longest_gap_s: float, gap_help: str, tve_help: str
) -> Callable[[Command], Command]:
    """Adds the limits, `method`, `replace_suspect`, `pass_codes`, `estimate_code` and `report`."""
    options = [
        click.option(
            "--max-gap",
            "max_gap_s",
            type=Number(0, longest_gap_s),
            default=MAX_GAP_S,
            show_default=True,
            metavar="SECONDS",
            help=gap_help,
        ),
        click.option(
            "--max-outage",
            "max_outage_s",
            type=Number(0, LONGEST_OUTAGE_S),
            default=0.0,
            metavar="SECONDS",
            help="Stand in for a lost PMU for this long, while its bound is within --max-tve.  [default: off]",
        ),
        click.option("--max-tve", type=Number(0, min_open=True), metavar="PERCENT", help=tve_help),
        click.option(
            "--method",
            type=click.Choice(methods),
            default=methods[0],
            show_default=True,
            help=describe_methods(methods),
        ),
        click.option("--replace-suspect", is_flag=True, help="Also replace spikes, frozen values and the like."),
        click.option(
            "--pass-code",
            "pass_codes",
            type=Code(["01", "10", "11"]),
            multiple=True,
            callback=lambda _context, _option, codes: frozenset(codes),
            help="Pass blocks with these STAT bits 15-14. Repeatable.",
        ),
        click.option(
            "--estimate-code",
            type=Code(["00", "01", "10", "11"]),
            default="00",
            show_default=True,
            help="STAT bits 15-14 of a block with estimates.",
        ),
        click.option("--report", type=PATH, metavar="FILE.html", help="Also write a report of the repair."),
    ]

    def decorate(command: Command) -> Command:
        for option in reversed(options):
            command = option(command)
        return command

    return decorate


def announce(name: Path, understood: Sequence[str]) -> None:
    """Say how a file was read, before anything is written from it."""
    with suppress(BrokenPipeError):  # a reader that has seen enough must not cost the output
        say([f"{name} is read as:", *(f"  {line}" for line in understood)])


def show(summary: Summary) -> None:
    warn(summary.warnings)
    say(line for outcome in summary.outcomes for line in outcome.lines())


def require_page(path: Path, inputs: Iterable[Path]) -> None:
    """Raises PdcFilterError if `path` is no place for a report."""
    if path.suffix.lower() not in (".html", ".htm"):
        raise PdcFilterError(f"the report is a web page, so {path.name} should end in .html")
    require_writable([path], inputs)


class Report:
    """Observes a repair. Raises PdcFilterError, before any work is done, if `path` is no place for a page."""

    def __init__(self, path: Path, inputs: Iterable[Path]) -> None:
        require_page(path, inputs)
        self._path = path
        self._logs: list[RepairLog] = []
        self._newest: dict[object, RepairLog] = {}  # by folder and stream
        self._file = Path()

    def begin(self, file: Path) -> None:
        """The chunks that follow are of this file of a folder. Files come in time order."""
        self._file = file

    def __call__(self, label: str, catalog: Catalog, chunk: Chunk) -> None:
        from pdc_filter.evaluation.report import RepairLog

        key = self._file.parent, label, catalog.signature
        log = self._newest.get(key)
        is_new_file = bool(self._file.name) and (log is None or log.files[-1] != self._file.as_posix())
        if log is None or (is_new_file and not log.goes_on_at(int(chunk.slots[0]))):
            name = f"IDCODE {label}, {catalog.pmu_names[0]}" if catalog.pmu_names else f"IDCODE {label}"
            place = f", in {self._file.parent.as_posix()}" if self._file.parent.name else ""
            log = self._newest[key] = RepairLog(
                catalog.channels, catalog.pmu_names, catalog.channel_names, name + place
            )
            self._logs.append(log)
        if is_new_file:
            log.files.append(self._file.as_posix())
        log.add(chunk.slots, chunk.values, chunk.estimated, chunk.bounds, modified=chunk.stat & MODIFIED != 0)

    def write(self, title: str, summaries: Sequence[Summary], warnings: Sequence[str] = ()) -> None:
        """Call it before printing the summary: a closed standard output ends the command."""
        from pdc_filter.evaluation.report import Circumstances, write_repair_report

        outcomes = [outcome for summary in summaries for outcome in summary.outcomes]
        gaps = sum((outcome.empty_gaps for outcome in outcomes), Counter[Reason]())
        blocks = sum((outcome.empty_blocks for outcome in outcomes), Counter[Reason]())
        longest = heapq.nlargest(GAPS_KEPT, (gap for outcome in outcomes for gap in outcome.longest_gaps))
        circumstances = Circumstances(
            settings=list(_settings(click.get_current_context())),
            reasons=[(reason.value, gaps[reason], count) for reason, count in blocks.most_common()],
            longest=[(", ".join(gap.stations), gap.start_s, gap.length_s, gap.reason) for gap in longest],
            warnings=[*warnings, *(line for summary in summaries for line in summary.warnings)],
        )
        write_repair_report(self._path, title, self._logs, circumstances)


def _settings(context: click.Context) -> Iterator[tuple[str, str]]:
    """Each option that shapes the result and has a value, given or by default, as it is typed."""
    for option in context.command.params:
        name, value = option.opts[-1], context.params.get(option.name or "")
        if not isinstance(option, click.Option) or name in _NO_BEARING or value in (None, (), frozenset()):
            continue
        if option.is_flag or (name == "--max-outage" and not value):
            yield name, "on" if value else "off"
        elif isinstance(option.type, Code):
            yield name, ", ".join(f"{code:02b}" for code in (sorted(value) if option.multiple else [value]))
        elif option.multiple:
            yield name, ", ".join(item if isinstance(item, str) else "=".join(item) for item in value)
        else:
            yield name, f"{value:g}" if isinstance(value, float) else str(value)
