"""When to repeat a check that costs too much to be made every time."""


class Schedule:
    """Says yes on the first call, then ever more rarely, and at least once in ``period`` calls."""

    def __init__(self, period: int) -> None:
        self._period = period
        self._calls = 0
        self._next = 1

    def due(self) -> bool:
        """Count a call, and tell whether it is one of the chosen."""
        self._calls += 1
        if self._calls < self._next:
            return False
        self._next = min(4 * self._calls, self._calls + self._period)
        return True
