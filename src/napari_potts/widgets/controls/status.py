"""The line of text under the buttons."""

from napari_potts.widgets.running.session import Session

COMPILING = "Compiling the solver. This happens once, and takes about half a minute."


def while_running(session: Session) -> str:
    runner, picture = session.runner, session.picture
    parts = ["Paused"] * runner.is_paused + [runner.status.text if runner.status else "Working"]
    if runner.status and runner.status.draw and picture and picture.table is None:
        parts.append(f"{picture.count:,} segments")
    return " · ".join(parts)


def at_rest(session: Session) -> str:
    picture, canvas = session.picture, session.outputs.canvas
    if (gamma := session.sweep.gamma) is not None:
        return f"The sweep shows γ = {gamma:g}. Scrub its slider below the image."
    if picture is None:
        return "Choose the blur, then press Run."
    result, scope = picture.solved.result, picture.solved.scope
    table = canvas.table if canvas and picture.table is not None else None
    counted = f"{len(table['label']):,} {scope.job.recipe.output}" if table else f"{picture.count:,} segments"
    if len(scope.frames) > 1:
        counted += f" in {len(session.solved)} frames"
    text = f"{counted} · γ = {result.gamma:g} · {result.iterations} steps · energy {result.history[-1].energy:.6g}"
    if table and not len(table["label"]):
        text += ". Try a lower γ, or other settings under Objects."
    return f"Preview: {text}" if scope.is_preview else text
