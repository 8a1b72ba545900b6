"""The texts of the status lines: the progress of a run, and the summary of an analysis."""

import numpy as np

from napari_potts.analysis.analysis import Analysis
from napari_potts.basics.words import counted
from napari_potts.io.csv_table import Table
from napari_potts.widgets.scheduler import Task

COMPILING = "Compiling the solver. This happens once, and takes some seconds."
MOST_FRACTIONS = 4  # of classes; more would not fit into a line
LEAST_SECONDS = 3  # a remaining time is shown only after this long, and only if this much is left
LEAST_PROGRESS = 0.02  # the fraction of a run that is needed to extrapolate from


class TimeLeft:
    """Estimates the remaining time from the rate of progress since the run began, or was last held up."""

    def __init__(self) -> None:
        self._start: tuple[float, float] | None = None
        self._progress = 0.0

    def text(self, now: float, progress: float | None) -> str:
        """Return the remaining time in words, or "" if it is unknown or short. `progress` is None unless advancing."""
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


def while_running(task: Task, time_left: str) -> str:
    """Return what the task is doing, and for how much longer."""
    parts = ["Paused" * task.is_paused, task.progress.text if task.progress else "Working", time_left]
    return " · ".join(filter(None, parts))


def out_of_date(analysis: Analysis, segments: int | None, is_dragged: bool) -> str:
    """Return why the result does not show the settings. `segments` counts those whose borders are drawn over it."""
    borders = (
        "" if segments is None else f"The yellow borders show {counted(segments, 'segments')} of the new settings. "
    )
    if is_dragged:
        return borders
    if analysis.is_corrected:
        return f"Out of date. {borders}Press Run for a new result; your corrected labels will be kept beside it."
    return f"Out of date. {borders}Press Run to renew the result."


def summary(analysis: Analysis | None) -> str:
    """Return what a result holds, with its warnings, or what to do first."""
    if analysis is None or analysis.job is None:
        return "Check the blur, then press Run."
    first = next(iter(analysis.results.values()))
    text = counts(analysis) if analysis.has_labels else "The picture is deblurred"
    if not analysis.is_finished:
        text = f"{text} of a run that was stopped" if analysis.has_labels else "The run was stopped"
    elif analysis.has_labels and analysis.table is not None and len(analysis.table["label"]) == 0:
        text += ". Try a higher sensitivity, another diameter or the other polarity."
    warnings = [*first.solved.result.warnings, *(analysis.reported_result or first).warnings, *analysis.doubts]
    stack = analysis.job.stack
    if (
        analysis.kind == "objects"
        and not analysis.job.recipe.takes_objects
        and len(stack.channels) > 1
        and "S" not in stack.axes
        and analysis.job.channel_of("objects") is None
    ):
        warnings.append("These are objects of the mean of all channels. Choose the one that shows them (--channel).")
    text = "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
    return f"Preview: {text}" if analysis.scope.is_preview else text


def _fractions(table: Table) -> str:
    """Return the number of classes, and their shares over all frames."""
    _, rows = np.unique(table["label"], return_inverse=True)
    pixels = np.bincount(rows, table["pixels"])
    shares = ", ".join(f"{share:.1%}" for share in pixels[:MOST_FRACTIONS] / max(pixels.sum(), 1))
    return f"{counted(len(pixels), 'classes')} ({shares}{'…' * (len(pixels) > MOST_FRACTIONS)})"


def _spot_threshold(analysis: Analysis) -> str:
    """Return the threshold of the spots, so that it can be set for other images, or its range over the frames."""
    used = sorted({each.spot_threshold for each in analysis.results.values() if each.spot_threshold})
    if len(used) > 1:
        return f" (thresholds from {used[0]:g} to {used[-1]:g})"
    return f" (threshold {used[0]:g})" if used else ""


def counts(analysis: Analysis) -> str:
    """Return the numbers of labels, frames and tracks."""
    table = analysis.table
    if table is None:
        return "Measuring…"
    text = _fractions(table) if "fraction" in table else counted(len(table["label"]), analysis.kind)
    if "child_count" in table:
        text += f" with {counted(int(table['child_count'].sum()), 'spots')}"
        text += _spot_threshold(analysis)
    if len(analysis.scope.frames) > 1:
        text += f" in {counted(len(analysis.frames), 'frames')}"
    if "track" in table:
        text += f", {counted(len(np.unique(table['track'])), 'tracks')}"
    return text
