"""One run of `impute`: which file goes where, what may be skipped, and who does the work."""

import tempfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.metadata import version
from pathlib import Path
from typing import NamedTuple, TypeVar

from pdc_filter.archive.formats.interface import Target
from pdc_filter.archive.formats.registry import names_a_format, require_file, target_like, target_named
from pdc_filter.archive.recording import InputOptions, Progress, no_progress
from pdc_filter.archive.repair.accounts import ChunkObserver
from pdc_filter.archive.repair.impute.edges import Span
from pdc_filter.archive.repair.impute.inputs import Input, find_neighbours
from pdc_filter.archive.repair.impute.joining import join
from pdc_filter.archive.repair.impute.ledger import Ledger, digest, key_of
from pdc_filter.archive.repair.impute.tasks import REFUSALS, Task
from pdc_filter.archive.repair.impute.windows import OfflinePlan
from pdc_filter.archive.repair.impute.workers import Workers
from pdc_filter.archive.repair.outcome import Summary
from pdc_filter.archive.staging import remove_leftovers, require_writable
from pdc_filter.errors import PdcFilterError

Argument = TypeVar("Argument")
Result = TypeVar("Result")

_WORTH_A_POOL_BYTES = 8 << 20  # reading this much takes longer than starting one


class FileResult(NamedTuple):
    """One output: written if it has a `summary`, refused if it has a `problem`, and otherwise already finished."""

    output: Path
    summary: Summary | None = None
    problem: str | None = None
    files: Sequence[Path] = ()


@dataclass
class Batch:
    """Repairs `inputs`. `variant` is as in `Target`.

    Attributes:
        announce: is told how each file was understood, before any is written.
        on_file: is told the name of each file of a folder, before `observer` is shown it.
        warnings: about the inputs as a whole; complete when the run ends.
    """

    inputs: Sequence[Input]
    options: InputOptions
    plan: OfflinePlan
    workers: Workers
    variant: str | None = None
    progress: Progress = no_progress
    observer: ChunkObserver | None = None
    announce: Callable[[Path, list[str]], None] = lambda _name, _lines: None
    on_file: Callable[[Path], None] = lambda _name: None
    warnings: list[str] = field(default_factory=list)

    def run(self, output: Path) -> Iterator[FileResult]:
        """Write one file if `output` has a format's extension. Otherwise it is a folder, for a file per input.

        In a folder, a file that cannot be repaired does not stop the others. Any other refusal is raised.
        """
        is_folder = not output.suffix or (len(self.inputs) > 1 and not names_a_format(output))
        if self.options.config_from:
            require_file(self.options.config_from)
        if is_folder or output.is_dir():
            yield from self._into_folder(output)
            return
        target = target_named(output, self.variant)
        require_writable(target.files(), self._files_read())
        remove_leftovers(target.files())
        if len(self.inputs) == 1:
            task = Task(self.inputs[0], self.options, self.plan)
            recording = task.open(self.progress)
            self.announce(task.source.name, recording.describe())
            yield FileResult(output, task.write(recording, target, self.workers, self.observer))
        else:
            yield FileResult(output, self._joined(target))

    def _files_read(self) -> list[Path]:
        return [*(file for source in self.inputs for file in source.files), *filter(None, [self.options.config_from])]

    def _joined(self, target: Target) -> Summary:
        with tempfile.TemporaryDirectory() as scratch:
            spans: dict[Input, dict[str, Span]] = {}
            for source, found in self._outlined(self.inputs, Path(scratch)):
                if isinstance(found, str):
                    raise PdcFilterError(found)
                spans[source] = found
            tasks, clashes = self._tasks(spans, Path(scratch))
            if clashes:
                raise PdcFilterError("some of the inputs cover the same time, so cannot be joined; give -o a folder")
            tasks.sort(key=lambda task: min(spans[task.source].values()))
            opened = [(task, task.open(self._progress_of(at, len(tasks)))) for at, task in enumerate(tasks)]
            return join(opened, target, self.workers, self.observer)

    def _into_folder(self, folder: Path) -> Iterator[FileResult]:
        self._prepare(folder)
        ledger, keys = Ledger(folder), self._keys()
        with tempfile.TemporaryDirectory() as scratch:
            recalled = {source: _recall_spans(ledger, source, keys[source]) for source in self.inputs}
            spans = {source: found for source, found in recalled.items() if found}
            for source, outline in self._outlined([s for s in self.inputs if s not in spans], Path(scratch)):
                if isinstance(outline, str):
                    yield FileResult(folder / source.name, problem=outline)
                else:
                    spans[source] = outline
                    ledger.note(f"input {source.name.as_posix()}", keys[source], outline)
            tasks, clashes = self._tasks(dict(sorted(spans.items())), Path(scratch))
            self.warnings += clashes
            to_do: dict[str, Task] = {}
            if self.observer:
                tasks.sort(key=lambda task: min(spans[task.source].values(), default=()))
            for task in tasks:
                key = key_of(task.source.name, keys[task.source], _context_keys(task, keys))
                if ledger.is_finished(task.source.name.as_posix(), key):
                    yield FileResult(folder / task.source.name)
                else:
                    to_do[key] = task
            for (key, task), result in zip(to_do.items(), self._repaired(list(to_do.values()), folder), strict=True):
                if result.summary:
                    ledger.note_finished(task.source.name.as_posix(), key, result.files)
                yield result

    def _prepare(self, folder: Path) -> None:
        names: dict[str, Input] = {}
        for source in self.inputs:
            if (other := names.setdefault(str(source.name).casefold(), source)) != source:
                raise PdcFilterError(f"{other.path} and {source.path} have the same name; give the folder above both")
        if folder.exists() and not folder.is_dir():
            raise PdcFilterError(f"{folder} is a file; give -o a folder, or a name with a format's extension")
        outputs = [(folder / source.name).with_name(file.name) for source in self.inputs for file in source.files]
        require_writable(filter(Path.exists, outputs), self._files_read())
        folder.mkdir(parents=True, exist_ok=True)
        remove_leftovers(outputs)

    def _keys(self) -> dict[Input, str]:
        """What changes whenever a file, an option or the program does."""
        borrowed = digest(filter(None, [self.options.config_from]))
        plan = replace(self.plan, pass_codes=frozenset()), sorted(self.plan.pass_codes)
        settings = version("pdc-filter"), plan, replace(self.options, config_from=None), borrowed, self.variant
        keys = {}
        for done, source in enumerate(self.inputs):
            self.progress("checking", done / len(self.inputs))
            keys[source] = key_of(settings, _attempt(digest, source.files))
        return keys

    def _outlined(self, sources: Sequence[Input], scratch: Path) -> Iterator[tuple[Input, dict[str, Span] | str]]:
        """Each file's spans, or why it cannot be read. One that was never likely to be a recording is a warning."""
        jobs = ((Task(source, self.options, self.plan, scratch), source) for source in sources)
        workers = self.workers if self._by_file(sources) else Workers()
        for done, (found, source) in enumerate(workers.map(partial(_attempt, Task.outline), jobs), start=1):
            self.progress("scanning", done / len(sources))
            if not isinstance(found, str):
                self.announce(source.name, found.understood)
                yield source, found.spans
            elif source.expected:
                yield source, found
            else:
                self.warnings.append(f"passed over {source.name}: {found}")

    def _tasks(self, spans: dict[Input, dict[str, Span]], scratch: Path) -> tuple[list[Task], list[str]]:
        if not spans and len(self.warnings) == len(self.inputs):
            raise PdcFilterError(f"no input is a recording; {self.warnings[0]}")
        neighbours, clashes = find_neighbours(spans, self.plan)
        return [Task(source, self.options, self.plan, scratch, neighbours[source]) for source in spans], clashes

    def _by_file(self, sources: Sequence[Input]) -> bool:
        """Whether to give each worker whole files, which spreads the reading and the writing too."""
        size = sum(file.stat().st_size for source in sources for file in source.files)
        if not self.workers.is_local or not 1 < self.workers.count <= len(sources) or size < _WORTH_A_POOL_BYTES:
            return False
        self.workers.spread()
        return True

    def _repaired(self, tasks: Sequence[Task], folder: Path) -> Iterator[FileResult]:
        if self.observer is None and self._by_file([task.source for task in tasks]):
            work = partial(_repair_into, folder, self.variant)
            for done, (result, _) in enumerate(self.workers.map(work, ((task, None) for task in tasks)), start=1):
                self.progress("repairing", done / len(tasks))
                yield result
            return
        for at, task in enumerate(tasks):
            self.on_file(task.source.name)
            progress = self._progress_of(at, len(tasks))
            yield _repair_into(folder, self.variant, task, self.workers, progress, self.observer)

    def _progress_of(self, at: int, count: int) -> Progress:
        def show(activity: str, share: float) -> None:
            if activity == "reading":
                self.progress("repairing", (at + share) / count)

        return show


def _repair_into(
    folder: Path,
    variant: str | None,
    task: Task,
    workers: Workers | None = None,
    progress: Progress = no_progress,
    observer: ChunkObserver | None = None,
) -> FileResult:
    output = folder / task.source.name
    try:
        recording = task.open(progress)
        target = target_like(recording, output, variant)
        output.parent.mkdir(parents=True, exist_ok=True)
        summary = task.write(recording, target, workers or Workers(), observer)
    except REFUSALS as error:
        return FileResult(output, problem=str(error))
    return FileResult(output, summary, files=target.files(recording))


def _attempt(work: Callable[[Argument], Result], argument: Argument) -> Result | str:
    try:
        return work(argument)
    except REFUSALS as error:
        return str(error)


def _recall_spans(ledger: Ledger, source: Input, key: str) -> dict[str, Span] | None:
    try:
        return {stream: Span(*span) for stream, span in ledger.recall(f"input {source.name.as_posix()}", key).items()}
    except (AttributeError, TypeError):
        return None


def _context_keys(task: Task, keys: dict[Input, str]) -> object:
    """A file's estimates also depend on its neighbours."""
    return [[keys[file] for file in side] for _, sides in sorted(task.neighbours.items()) for side in sides]
