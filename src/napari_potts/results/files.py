"""The names of a result's files. A name alone never makes a file ours; see ownership.py."""

from dataclasses import dataclass
from pathlib import Path

from napari_potts.jobs.job import Kind, related_kinds
from napari_potts.model.recipe import Recipe

# The endings of the file names. Images also get the suffix of their format.
LABELS = "labels.ome"
IMAGE = "image.ome"
DEBLURRED = "deblurred.ome"
LABELS_OF: dict[Kind, str] = {"objects": LABELS, "cells": "labels.cells.ome", "spots": "labels.spots.ome"}
TIFF, ZARR = ".tif", ".zarr"
TABLE = "measurements.csv"
SETTINGS = "settings.json"
PICTURE = DEBLURRED + TIFF
ROIS = "rois.zip"
OUTLINES = "outlines.png"
METHODS = "methods.txt"
FIGURE = "figure.png"

OVERVIEW = "overview"  # the subfolder for the thumbnails, and for the tables over all images
BATCH, WIDGET = "partial", "saving"  # each writer has a work folder of its own, since both may work on one image


@dataclass(frozen=True)
class ResultFiles:
    """Names the files of the result `stem` in a folder."""

    folder: Path
    stem: str

    @classmethod
    def of_labels(cls, path: Path) -> "ResultFiles":
        """Return the files that go with this path of the labels. The user may have left out part of the ending."""
        stem = path.name
        for ending in (TIFF, ZARR, ".ome", "_labels"):
            stem = stem.removesuffix(ending)
        return cls(path.absolute().parent, stem)

    def path(self, ending: str) -> Path:
        folder = self.folder / OVERVIEW if ending == OUTLINES else self.folder
        return folder / f"{self.stem}_{ending}"

    def work_folder(self, writer: str) -> Path:
        """Return the hidden folder in which the files are written, each named by its ending alone."""
        return self.folder / f".{self.stem}.{writer}"

    def has(self, ending: str) -> bool:
        """Return whether the name is taken, if only by a link to a file that is gone."""
        return self.path(ending).exists() or self.path(ending).is_symlink()


def image_names(recipe: Recipe | None) -> list[str]:
    """Return the endings, without a suffix, of the images that a recipe gives. Labels from elsewhere have no recipe."""
    if recipe is None:
        return [LABELS]
    if not recipe.has_labels:
        return [DEBLURRED]
    pictures = [IMAGE, DEBLURRED] if recipe.saves_picture else [IMAGE]
    return [LABELS, *(LABELS_OF[kind] for kind in related_kinds(recipe)), *pictures]


def usual_endings(recipe: Recipe | None, suffix: str) -> list[str]:
    """Return the endings of the files that every writer gives for a recipe."""
    tables = [TABLE] if recipe is None or recipe.has_labels else []
    figures = [FIGURE] if recipe is not None and recipe.figure else []
    return [*(name + suffix for name in image_names(recipe)), *tables, METHODS, *figures, SETTINGS]


def is_auxiliary(ending: str) -> bool:
    """Return whether an ending is that of a saved PSF or mask."""
    return ending.startswith(("psf", "mask"))
