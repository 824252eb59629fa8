"""Frames and a clock in, frames out. No sockets and no sleeping."""
