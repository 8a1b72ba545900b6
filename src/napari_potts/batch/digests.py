"""Digests by which a batch knows its own earlier work: of the request, of the inputs' content, and of the program."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np

import napari_potts
from napari_potts.jobs.auxiliary import auxiliary_files
from napari_potts.model.recipe import Recipe
from napari_potts.operators.catalogue import USUAL_OPTICS, USUAL_PINHOLE

DIGITS = 16  # 64 bits: two requests do not agree by chance
# Of more than this, evenly spread pieces are read, so that skipping a finished image stays quick.
PIECES = 256
PIECE_BYTES = 1 << 16


@dataclass(frozen=True)
class Inputs:
    """All that is read for one file or set of files.

    Attributes
    ----------
    named
        The name, size and date of its first file, and of the PSF and the mask.
    content
        A digest of those of all files, down to a Zarr store's chunks, and of their bytes.
    newest
        When the last of them was changed, in ns.
    """

    named: tuple[tuple[str, int, int], ...]
    content: str
    newest: int

    @classmethod
    def of(cls, first: Path, members: Iterable[Path], recipe: Recipe) -> "Inputs":
        auxiliaries = auxiliary_files(recipe)
        files = [file for path in (*members, *auxiliaries) for file in _files_in(path)]
        listing = [_name_size_date(file) for file in files]
        digest = hashlib.sha256(json.dumps(listing).encode())
        sampled = files[:: len(files) // PIECES + 1]
        for file in sampled:
            digest.update(_sample(file, max(PIECES // len(sampled), 1)))
        named = tuple(map(_name_size_date, (first, *auxiliaries)))
        return cls(named, digest.hexdigest()[:DIGITS], max((date for _, _, date in listing), default=0))

    def fingerprint(self, position: int, recipe: Recipe) -> str:
        """Stored results hold it, so how it is made must never change."""
        settings = recipe.model_dump(mode="json", exclude_defaults=True, exclude={"psf_file", "mask_file"})
        request = json.dumps([self.named, position, settings], sort_keys=True)
        return hashlib.sha256(request.encode()).hexdigest()[:DIGITS]

    def are_behind(self, run: dict[str, object], finished: int, position: int, recipe: Recipe) -> bool:
        """Whether a stored run, which ended at the time `finished`, had these inputs and settings."""
        if (
            "reading" not in run and dict(recipe)["pinhole"] == USUAL_PINHOLE
        ):  # it was the default then, and so not hashed
            recipe = recipe.changed(pinhole=None)
        if "content" in run:
            return (run["content"], run.get("fingerprint")) == (self.content, self.fingerprint(position, recipe))
        # Runs without a digest of the content did not hash some settings, whose defaults these then were.
        defaults: dict[str, object] = dict(USUAL_OPTICS) | ({} if "warnings" in run else {"noise": "gaussian"})
        as_then = recipe.changed(**{name: None for name, value in defaults.items() if getattr(recipe, name) == value})
        is_unchanged = self.newest <= max(finished, *(date for _, _, date in self.named))
        return is_unchanged and run.get("fingerprint") == self.fingerprint(position, as_then)


def _files_in(path: Path) -> list[Path]:
    return sorted(each for each in path.rglob("*") if each.is_file()) if path.is_dir() else [path]


def _name_size_date(path: Path) -> tuple[str, int, int]:
    status = path.stat()
    return path.name, status.st_size, status.st_mtime_ns


def _sample(path: Path, pieces: int) -> bytes:
    size = path.stat().st_size
    if size <= pieces * PIECE_BYTES:
        return path.read_bytes()
    parts = []
    with path.open("rb") as file:
        for start in np.linspace(0, size - PIECE_BYTES, pieces).astype(int).tolist():
            file.seek(start)
            parts.append(file.read(PIECE_BYTES))
    return b"".join(parts)


def program_stamp() -> str:
    """Differs for any other version, released or not."""
    return f"{napari_potts.__version__} {_source_digest()}"


@cache
def _source_digest() -> str:
    files = sorted(each for each in Path(napari_potts.__file__).parent.rglob("*") if each.suffix in (".py", ".json"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()[:DIGITS]
