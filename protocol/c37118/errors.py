"""Every error that this library raises on purpose derives from `C37118Error`."""


class C37118Error(Exception):
    """The message is one line that names the cause."""


class FrameError(C37118Error, ValueError):
    """Bytes are not a well-formed frame, or values do not fit in one."""


class UnsupportedProtocolError(FrameError):
    """The bytes are IEEE 1344 or version 3 of C37.118.2, which this library does not speak."""


class EndpointError(C37118Error, ValueError):
    """An address is malformed, or cannot be used: its port is taken, or its certificate unreadable."""
