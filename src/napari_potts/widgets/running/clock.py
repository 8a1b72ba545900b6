"""How long a run will still take."""

LEAST_SECONDS = 3  # of watching before anything is said, and still to go for it to be worth saying
LEAST_PROGRESS = 0.02


class TimeLeft:
    """From the pace since the run began, or was last held up."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._progress = 0.0

    def text(self, now: float, progress: float | None) -> str:
        """Empty if there is nothing to say. `progress` is None unless a run is advancing."""
        if progress is None or progress < self._progress:
            self._start = None
        self._progress = progress or 0.0
        if progress is None:
            return ""
        self._start = self._start or (now, progress)
        seconds, made = now - self._start[0], progress - self._start[1]
        if seconds < LEAST_SECONDS or made < LEAST_PROGRESS:
            return ""
        left = seconds * (1 - progress) / made
        if left < LEAST_SECONDS:
            return ""
        return f"about {left / 60:.0f} min left" if left > 90 else f"about {max(round(left / 5), 1) * 5} s left"
