"""The texts of the status lines: the progress of a run, and the summary of an analysis."""

import numpy as np

from napari_potts.analysis.analysis import Analysis, FrameState
from napari_potts.basics.words import counted
from napari_potts.io.csv_table import Table
from napari_potts.problem.result import solution_of
from napari_potts.widgets.scheduler import Task

COMPILING = "Compiling the solver. This happens once, and takes some seconds."
MOST_FRACTIONS = 4  # of classes; more would not fit into a line
LEAST_SECONDS = 3  # a remaining time is shown only after this long, and only if this much is left
LEAST_PROGRESS = 0.02  # the fraction of a run that is needed to extrapolate from


class TimeLeft:
    """SharedEstimates the remaining time from the rate of progress since the run began, or was last held up."""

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


def while_running(task: Task, analysis: Analysis | None, time_left: str) -> str:
    """Return the task's own progress, and the number of segments if one of its iterates is on view."""
    progress = task.progress
    parts = ["Paused" * task.is_paused, progress.text if progress else "Working"]
    if progress and progress.make_update and analysis:
        iterates = [each for each in analysis.results.values() if each.is_iterate]
        parts += [counted(_segment_count(each.solved), "segments") for each in iterates[:1]]
    return " · ".join(filter(None, [*parts, time_left]))


def _segment_count(solved: FrameState) -> int:
    return solution_of(solved.result).segmentation.partition.count


def summary(analysis: Analysis | None) -> str:
    """Return what a result holds and how it was reached, or what to do first."""
    if analysis is None or analysis.job is None:
        return "Check the blur, then press Run."
    first = next(iter(analysis.results.values()))
    result = first.solved.result
    steps = counted(len(result.history), "steps") if len(result.history) > 1 or first.is_iterate else "as saved"
    kind = "segments" if first.is_iterate else analysis.job.recipe.output
    text = f"{counts(analysis, kind)} · γ = {result.gamma:g} · {steps} · energy {result.history[-1].energy:.6g}"
    if analysis.table is not None and len(analysis.table["label"]) == 0:
        text += ". Try a lower γ, or other settings under Objects."
    warnings = [*result.warnings, *(analysis.reported_result or first).warnings]
    text = "\n".join([text, *(f"Warning: {warning}" for warning in warnings)])
    return f"Preview: {text}" if analysis.scope.is_preview else text


def _fractions(table: Table) -> str:
    """Return the number of classes, and their shares over all frames."""
    _, rows = np.unique(table["label"], return_inverse=True)
    pixels = np.bincount(rows, table["pixels"])
    shares = ", ".join(f"{share:.1%}" for share in pixels[:MOST_FRACTIONS] / max(pixels.sum(), 1))
    return f"{counted(len(pixels), 'classes')} ({shares}{'…' * (len(pixels) > MOST_FRACTIONS)})"


def counts(analysis: Analysis, kind: str = "objects") -> str:
    """Return the numbers of labels, frames and tracks."""
    table = analysis.table
    if table is None:
        return "Measuring…"
    text = _fractions(table) if "fraction" in table else counted(len(table["label"]), kind)
    if "child_count" in table:
        text += f" with {counted(int(table['child_count'].sum()), 'spots')}"
    if len(analysis.scope.frames) > 1:
        text += f" in {counted(len(analysis.frames), 'frames')}"
    if "track" in table:
        text += f", {counted(len(np.unique(table['track'])), 'tracks')}"
    return text
