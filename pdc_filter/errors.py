"""The error that reports a mistake the user can mend."""


class PdcFilterError(Exception):
    """Bad input or settings. The message is one line that names the cause and the remedy."""
