"""Making, editing, saving and reopening analyses without a viewer, in the present folder."""

import csv
import json
from pathlib import Path

import numpy as np
import tifffile
from helpers import ball, blur, discs, noisy

from napari_potts.analysis import solving
from napari_potts.analysis.reopening import reopen
from napari_potts.analysis.saving import save
from napari_potts.analysis.stable_colours import ColourMemory
from napari_potts.cli import main
from napari_potts.io.read import read_stacks, to_stacks
from napari_potts.model.recipe import Recipe
from napari_potts.results.ownership import WouldLose
from napari_potts.results.saved_result import SavedResult
from napari_potts.results.source_image import image_files, is_image_of, read_images

IMAGE = noisy(blur(discs()[0], 2)).astype(np.float32)


def write_movie():
    """Write a movie with dirt in the first frame, a cell that moves, and one that divides in the third frame."""
    places = [
        [(8, 8, 5), (30, 12, 7), (36, 44, 9)],
        [(30, 15, 7), (36, 44, 9)],
        [(30, 18, 7), (28, 44, 6), (44, 44, 6)],
        [(30, 21, 7), (26, 44, 6), (46, 44, 6)],
    ]
    frames = [sum(ball((60, 60), (y, x), radius) for y, x, radius in frame) for frame in places]
    tifffile.imwrite(
        "m.tif", noisy(100 + 400 * np.array(frames), 8).astype("u2"), imagej=True, metadata={"axes": "TYX"}
    )


def messages_of(solve, name, *arguments, frame=(), **settings):
    messages = []
    request = solving.Request(read_stacks(Path(name))[0], Recipe(**settings), frame=frame, name=name)
    solve(messages.append, request, *arguments, ColourMemory())
    return messages


def solved(name="a.tif", region=None, **settings):
    solve = (solving.solve_all, name) if region is None else (solving.preview, name, region)
    analysis = None
    for message in messages_of(*solve, **settings):
        if isinstance(message, solving.Update):
            analysis = (analysis or message.empty).with_result(message.result)
    return analysis.measured()


def edited(analysis, tool, frame, *pixel):
    return tool(analysis, frame, np.array([pixel])).apply(analysis).measured()


def reopened(path):
    saved = SavedResult.beside(Path(path))
    stacks = to_stacks([series for _, series in read_images(saved, image_files(saved))], saved.recipe.axes, "")
    return reopen(saved, next(stack for stack in stacks if is_image_of(saved, stack)))


def relabelled(analysis, **settings):
    return solving.relabelled(lambda _: None, analysis, Recipe(**settings), False, ColourMemory()).measured()


def run(*arguments):
    return main(["run", *arguments, "-o", "out"])


def rows(path):
    return list(csv.DictReader(Path(path).read_text("utf-8").splitlines()))


def saved_as(analysis, stem, agrees=False):
    """Save as the widget does, and with `agrees` say yes to its question."""
    path = Path(f"{stem}_labels.ome.tif")
    try:
        return save(analysis, path)
    except WouldLose as question:
        if not agrees:
            raise
        return save(analysis, path, question.losses)


def all_bytes(folder="."):
    return {path: path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()}


def as_version_1(path, without=(), **settings):
    """Turn the settings file of a batch's result into one of format version 1, whose record lacks some more keys."""
    document = json.loads(Path(path).read_text()) | settings | {"format_version": 1}
    del document["channel_names"], document["presmooth"]
    del document["classes"], document["class_levels"], document["class_scales"], document["class_names"]
    del document["labels"], document["figure"]
    Path(str(path).replace("settings.json", "methods.txt")).unlink()
    new = "written", "columns", "frames", "frame_axes", "origin", "is_preview", "image_checksums", "links", "floors"
    new += "settings", "objects", "borders", "estimated_blur"
    document["run"] = {key: value for key, value in document["run"].items() if key not in (*new, *without)}
    Path(path).write_text(json.dumps(document))
