"""Frames and a clock in, frames out. No sockets and no sleeping."""

from pdc_filter.conditioning.engine import Engine

__all__ = ["Engine"]
