"""Bytes to channels and back: reading, joining and patching the frames of one configuration."""
