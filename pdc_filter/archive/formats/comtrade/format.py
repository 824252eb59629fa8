"""COMTRADE behind the interface of all formats."""

from collections.abc import Sequence
from pathlib import Path

from pdc_filter.archive.formats.comtrade.files import companions, config_of, is_comtrade, is_stray_data, output_files
from pdc_filter.archive.formats.interface import Format, Payload, Target
from pdc_filter.archive.recording import InputOptions, Progress, Recording
from pdc_filter.errors import PdcFilterError


class Comtrade(Format):
    kinds = ("comtrade",)

    def recognises(self, path: Path, options: InputOptions) -> bool:
        return is_comtrade(path) or (not options.table.roles and is_stray_data(path))

    def open(self, path: Path, options: InputOptions, progress: Progress) -> Recording:
        from pdc_filter.archive.formats.comtrade.read.recording import ComtradeRecording

        return ComtradeRecording(path, options, progress)

    def kind_named(self, path: Path) -> str | None:
        return "comtrade" if path.suffix.lower() in (".cfg", ".dat", ".cff") else None

    def input_files(self, path: Path) -> Sequence[Path]:
        files = companions(config_of(path) or path)
        return files if len(files) > 1 else ()

    def output_files(self, path: Path, original: Recording | None) -> list[Path]:
        from pdc_filter.archive.formats.comtrade.read.recording import ComtradeRecording

        notes = tuple(original.parts.notes) if isinstance(original, ComtradeRecording) else ()
        return list(output_files(path, notes).values())

    def require_variant(self, path: Path, variant: str) -> None:
        if path.suffix.lower() == ".cff" and variant.endswith("1999"):
            raise PdcFilterError("COMTRADE 1999 has no .cff; write a .cfg")

    def write(self, target: Target, payload: Payload) -> list[str]:
        from pdc_filter.archive.formats.comtrade.read.recording import ComtradeRecording
        from pdc_filter.archive.formats.comtrade.write.fresh import write_comtrade
        from pdc_filter.archive.formats.comtrade.write.rewrite import rewrite_comtrade

        if isinstance(payload.original, ComtradeRecording):
            return rewrite_comtrade(target.path, payload.original, payload.repaired, target.variant)
        return write_comtrade(target.path, payload.catalog, payload.idcode, payload.chunks(), target.variant)
