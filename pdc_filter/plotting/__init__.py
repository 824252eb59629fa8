"""The plot library that the dashboard serves and the reports embed: one JavaScript module that imports nothing."""

from importlib.resources import files


def library() -> str:
    """The source of `plot.js`."""
    return files(__package__).joinpath("plot.js").read_text(encoding="utf-8")
