class SttpError(Exception):
    """What a peer sent cannot be used. The message is one line that names the cause."""


def quoted(text: str) -> str:
    """A peer's text, made short and printable, for a message."""
    return repr(text if len(text) <= 60 else f"{text[:57]}...")
