"""Hashes of the settings, the input files and the program, by which a batch recognises finished work."""

import hashlib
import json
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import napari_potts
from napari_potts.jobs.auxiliary import auxiliary_files
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import USUAL_OPTICS, USUAL_PINHOLE
from napari_potts.results.record import Record

DIGITS = 16  # hexadecimal; with 64 bits, two requests do not get the same digest by chance
# Of a large input only this many evenly spread pieces are hashed, so that skipping a finished image stays quick.
PIECES = 256
PIECE_BYTES = 1 << 16
_NOT_HASHED = {"psf_file", "mask_file", "labels", "channel_names"}  # these only say where the hashed inputs are


@dataclass(frozen=True)
class InputDigest:
    """Identifies all files that are read for one image file or set of files.

    Attributes
    ----------
    named
        The name, size and modification time of the first file, and of the PSF and the mask.
    content
        A digest of the name, size, modification time and bytes of every file, down to a Zarr store's chunks.
    newest, touched
        The latest modification time of these files, and the latest time at which anything about one changed, in ns.
    members
        The image's files, and that of any given labels.
    """

    named: tuple[tuple[str, int, int], ...]
    content: str
    newest: int
    touched: int
    members: tuple[Path, ...]

    @classmethod
    def of(cls, first: Path, members: Sequence[Path], recipe: Recipe) -> "InputDigest":
        auxiliaries = auxiliary_files(recipe)
        files = [file for path in (*members, *auxiliaries) for file in _files_in(path)]
        listing = [_name_size_date(file) for file in files]
        digest = hashlib.sha256(json.dumps(listing).encode())
        sampled = files[:: len(files) // PIECES + 1]
        for file in sampled:
            digest.update(_sample(file, max(PIECES // len(sampled), 1)))
        named = tuple(map(_name_size_date, (first, *auxiliaries)))
        newest = max((date for _, _, date in listing), default=0)
        touched = max((file.stat().st_ctime_ns for file in files), default=0)
        return cls(named, digest.hexdigest()[:DIGITS], newest, touched, tuple(members))

    def fingerprint(self, position: int, recipe: Recipe) -> str:
        """Return a digest of `named`, a position and the settings. Saved results hold it, so it must never change."""
        settings = recipe.model_dump(mode="json", exclude_defaults=True, exclude=_NOT_HASHED)
        request = json.dumps([self.named, position, settings], sort_keys=True)
        return hashlib.sha256(request.encode()).hexdigest()[:DIGITS]

    def matches_run(self, run: Record, finished: int, position: int, recipe: Recipe) -> bool:
        """Return whether a stored run, which ended at the time `finished` in ns, had these inputs and settings."""
        # In runs without a version of the readers, the usual pinhole was the default, and so was not hashed.
        if "reading" not in run.model_fields_set and dict(recipe)["pinhole"] == USUAL_PINHOLE:
            recipe = recipe.changed(pinhole=None)
        if run.content:
            return (run.content, run.fingerprint) == (self.content, self.fingerprint(position, recipe))
        # Runs without a digest of the content did not hash the following values, which were the defaults then.
        defaults: dict[str, object] = dict(USUAL_OPTICS)
        if "warnings" not in run.model_fields_set:
            defaults["noise"] = "gaussian"
        unhashed = {name: None for name, value in defaults.items() if getattr(recipe, name) == value}
        is_unchanged = self.newest <= max(finished, *(date for _, _, date in self.named))
        return is_unchanged and run.fingerprint == self.fingerprint(position, recipe.changed(**unhashed))


def _files_in(path: Path) -> list[Path]:
    return sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]


def _name_size_date(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


def _sample(path: Path, pieces: int) -> bytes:
    """Return the bytes of a small file, or evenly spread pieces of a large one."""
    size = path.stat().st_size
    if size <= pieces * PIECE_BYTES:
        return path.read_bytes()
    parts = []
    with path.open("rb") as file:
        for start in np.linspace(0, size - PIECE_BYTES, pieces).astype(int).tolist():
            file.seek(start)
            parts.append(file.read(PIECE_BYTES))
    return b"".join(parts)


def program_version() -> str:
    """Return a text that differs between any two versions of the package, released or not."""
    return f"{napari_potts.__version__} {_source_digest()}"


@cache
def _source_digest() -> str:
    files = sorted(each for each in Path(napari_potts.__file__).parent.rglob("*") if each.suffix in (".py", ".json"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:DIGITS]
