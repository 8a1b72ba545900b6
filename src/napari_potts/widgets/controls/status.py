"""The line of text under the buttons."""

from napari_potts.widgets.running.session import Session

COMPILING = "Compiling the solver. This happens once, and takes about half a minute."


def while_running(session: Session) -> str:
    """The task's own status, and the number of segments if a live picture is on view."""
    report = session.runner.status
    picture = session.picture
    parts = []
    if session.runner.is_paused:
        parts.append("Paused")
    parts.append(report.text if report else "Working")
    if report and report.draw and picture and not picture.is_finished:
        parts.append(f"{picture.count:,} segments")
    return " · ".join(parts)


def at_rest(session: Session) -> str:
    """What is on view, or what to do first."""
    gamma = session.sweep.gamma
    if gamma is not None:
        return f"The sweep shows γ = {gamma:g}. Scrub its slider below the image."
    picture = session.picture
    if picture is None:
        return "Choose the blur, then press Run."
    result, scope = picture.solved.result, picture.solved.scope
    table = session.outputs.table if picture.is_finished else None
    counted = f"{len(table['label']):,} {scope.job.recipe.output}" if table else f"{picture.count:,} segments"
    if scope.is_series:
        counted += f" in {len(session.solved)} frames"
    text = f"{counted} · γ = {result.gamma:g} · {result.iterations} steps · energy {result.history[-1].energy:.6g}"
    if table and len(table["label"]) == 0:
        text += ". Try a lower γ, or other settings under Objects."
    text = "\n".join([text, *(f"Warning: {warning}" for warning in result.warnings)])
    return f"Preview: {text}" if scope.is_preview else text
