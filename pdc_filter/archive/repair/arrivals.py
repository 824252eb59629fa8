"""When the frames of a repaired capture are dated."""

_STAMP = slice(6, 14)  # SOC and FRACSEC, which repair never changes
_MOST_WAITING = 1024  # far more than the engine holds; the rest are frames that it left out


class Arrivals:
    """A frame keeps its own arrival time, however long it was held. A rebuilt one follows the last by a slot."""

    def __init__(self, data_rate: int) -> None:
        self._period_s = 1 / data_rate if data_rate > 0 else -data_rate
        self._waiting: dict[bytes, float] = {}
        self._last_s: float | None = None

    def came(self, raw: bytes, time_s: float | None) -> None:
        if time_s is not None:
            self._waiting.setdefault(raw[_STAMP], time_s)
            if len(self._waiting) > _MOST_WAITING:
                del self._waiting[next(iter(self._waiting))]

    def left(self, raw: bytes | None) -> float | None:
        """The time for the next frame out, or for the next empty slot."""
        time_s = self._waiting.pop(raw[_STAMP], None) if raw else None
        if time_s is not None:
            self._last_s = time_s
        elif self._last_s is not None:
            last_s = self._last_s
            following_s = next((later_s for later_s in self._waiting.values() if later_s >= last_s), last_s)
            self._last_s = min(last_s + self._period_s, following_s)
        return self._last_s
