"""Tables behind the interface of all formats."""

from pathlib import Path

from pdc_filter.archive.formats.interface import Format, Payload, Target
from pdc_filter.archive.formats.table.kinds import KINDS, kind_named, looks_like_table
from pdc_filter.archive.recording import InputOptions, Progress, Recording
from pdc_filter.archive.staging import staged


class Tables(Format):
    kinds = KINDS

    def recognises(self, path: Path, options: InputOptions) -> bool:
        return looks_like_table(path) or bool(options.table.encoding)

    def open(self, path: Path, options: InputOptions, progress: Progress) -> Recording:
        from pdc_filter.archive.formats.table.recording import TableRecording

        return TableRecording(path, options, progress)

    def kind_named(self, path: Path) -> str | None:
        return kind_named(path)

    def write(self, target: Target, payload: Payload) -> list[str]:
        from pdc_filter.archive.formats.table.recording import TableRecording
        from pdc_filter.archive.formats.table.write.fresh import write_table

        with staged(target.path) as part:
            if isinstance(payload.original, TableRecording):
                payload.original.rewrite(part, target.kind, payload.repaired or ())
            else:
                write_table(part, target.kind, payload.catalog, payload.chunks(), payload.has_time_quality)
        return []
