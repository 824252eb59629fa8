"""What a client that only listens must know, to leave a device as it found it.

Many devices have one data switch for all their clients, and no command reads it. So a guest listens before it turns
data on. When it leaves, it turns data off only if there was silence before its command and data after it. In any
doubt the switch stays on, since a stream that nobody reads does less harm than one that is cut off.
"""

_LISTENING_FRAMES = 3  # two may be lost
_LEAST_LISTENING_S = 0.25  # outlasts a network's jitter
_MOST_LISTENING_S = 3.0  # for a slower stream, the user would wait too long


class Guest:
    """One visit to a device, over any number of links.

    Attributes:
        started_data: the stream is known to have been off until this guest turned it on.
    """

    def __init__(self) -> None:
        self.started_data = False
        self._listens_until: float | None = None
        self._was_off = False  # as far as listening has shown
        self._has_asked = False
        self._has_heard_data = False

    def may_ask_at(self, now: float, frame_period_s: float) -> float:
        """When data may be turned on. The first call starts the listening."""
        if self._has_heard_data:
            return now
        if self._listens_until is None:
            enough_s = max(_LISTENING_FRAMES * frame_period_s, _LEAST_LISTENING_S)
            self._was_off = enough_s <= _MOST_LISTENING_S
            self._listens_until = now + min(enough_s, _MOST_LISTENING_S)
        return self._listens_until

    def asked_for_data(self) -> None:
        self._has_asked = True

    def heard_data(self) -> None:
        if not self._has_heard_data:
            self._has_heard_data = True
            self.started_data = self._was_off and self._has_asked
