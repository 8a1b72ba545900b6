"""Naming the result files of each image, and replacing earlier results safely."""

import json
import os
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_potts.batch.digests import program_version
from napari_potts.io.atomic import atomically, remove
from napari_potts.io.file_sets import FileSet
from napari_potts.jobs.result_files import (
    AUXILIARY,
    DEBLURRED,
    IMAGE,
    LABELS,
    RELATED,
    ROIS,
    SETTINGS,
    TABLE,
    RunRecord,
    checksum_of_bytes,
    checksum_of_file,
)

OUTLINES = "outlines.png"
_CLAIM = "claim.json"  # in the work folder; it says which input, settings and program the work is for
OVERVIEW = "overview"  # the subfolder for the thumbnails, and for the tables over all images
# The settings mark the results as done, so they are the first to be removed and the last to be put in place.
_IMAGES = LABELS, IMAGE, DEBLURRED, *RELATED.values()
_IMAGE_ENDINGS = [f"{name}.{suffix}" for name in _IMAGES for suffix in ("tif", "zarr")]
_ENDINGS = SETTINGS, TABLE, ROIS, OUTLINES, *_IMAGE_ENDINGS


def unique_stems(images: list[FileSet]) -> list[str]:
    """Return a stem for each image. Equal stems are extended by the file type, then by folders, then by a number."""
    paths = [each.path for each in images]
    stems = [each.stem for each in images]
    in_folder = Counter((path.parent, stem.casefold()) for path, stem in zip(paths, stems, strict=True))
    for k in _clashes(stems):
        if in_folder[paths[k].parent, stems[k].casefold()] > 1:
            stems[k] = paths[k].name.replace(".", "_")
    folders = [path.parts[1:-1] for path in paths]  # without the root
    deepest = max(map(len, folders), default=0)
    for depth in range(1, deepest + 1):
        for k in _clashes(stems):
            if depth <= len(folders[k]):
                stems[k] = f"{folders[k][-depth]}_{stems[k]}"
    for k in _clashes(stems):
        stems[k] = f"{stems[k]}_{k}"
    return stems


def _clashes(stems: list[str]) -> list[int]:
    """Return the indices of the stems that are not unique on a file system that ignores case."""
    counts = Counter(stem.casefold() for stem in stems)
    return [k for k, stem in enumerate(stems) if counts[stem.casefold()] > 1]


def is_output(path: Path) -> bool:
    """Return whether a file is a result of an earlier run."""
    for ending in (*_ENDINGS, *AUXILIARY.values()):
        if path.name.endswith(f"_{ending}"):
            folder = path.parent.parent if ending == OUTLINES else path.parent
            outputs = Outputs(folder, path.name.removesuffix(f"_{ending}"))
            return outputs.final(SETTINGS).exists() or outputs.work_folder.exists()
    return False


class ResultsExist(ValueError):
    """Is raised if the user has not agreed to replace existing results, or the `manual_edits` in them."""

    def __init__(self, message: str, manual_edits: str = "") -> None:
        super().__init__(message)
        self.manual_edits = manual_edits


@dataclass(frozen=True)
class Outputs:
    """Manages the result files of one image.

    They are written into a hidden work folder, and then published, that is, moved to their final names. The settings
    file is moved last, and marks the results as complete.
    """

    folder: Path
    stem: str
    writer: str = field(default="partial", compare=False)  # gives each writer a work folder of its own

    @property
    def work_folder(self) -> Path:
        """The hidden work folder."""
        return self.folder / f".{self.stem}.{self.writer}"

    def final(self, ending: str) -> Path:
        """Return the path of the published file with this ending."""
        folder = self.folder / OVERVIEW if ending == OUTLINES else self.folder
        return folder / f"{self.stem}_{ending}"

    def stored_run(self) -> RunRecord:
        """Return the record of the run in the published settings file, or an empty one if there is none."""
        run = _read_json(self.final(SETTINGS)).get("run")
        return run if isinstance(run, dict) else {}

    @property
    def are_complete(self) -> bool:
        """Whether the settings, the table, the labels and the restored image are all published."""
        return any(self._has(SETTINGS, TABLE, f"{LABELS}.{suffix}", f"{IMAGE}.{suffix}") for suffix in ("tif", "zarr"))

    def _has(self, *endings: str) -> bool:
        return all(self.final(ending).exists() for ending in endings)

    @property
    def existing(self) -> list[str]:
        """The names of the published files, without the thumbnail."""
        return [self.final(ending).name for ending in _ENDINGS if ending != OUTLINES and self._has(ending)]

    def table_checksum(self) -> int | None:
        """Return the checksum of the published table, or None if there is no table."""
        return checksum_of_bytes(self.final(TABLE)) if self._has(TABLE) else None

    def manual_edits(self) -> str:
        """Return a description of the manual edits in the published results, or "" if there are none."""
        run, labels = self.stored_run(), self.final(f"{LABELS}.tif")
        if not labels.exists():
            return ""
        if run.get("is_corrected"):
            return f"the corrections made by hand in {labels.name}"
        if run.get("own_columns"):
            return f"the columns added by hand to {self.final(TABLE).name}"
        if "table_checksum" in run and self.table_checksum() not in (None, run["table_checksum"]):
            return f"the table {self.final(TABLE).name}, which was edited by hand after it was saved"
        if "labels_checksum" in run:
            with suppress(ValueError):  # labels that cannot be read hold nothing worth keeping
                if checksum_of_file(labels) != run["labels_checksum"]:
                    return f"the labels in {labels.name}, which were edited by hand after they were saved"
        elif self._has(ROIS):  # the widget saved them, without a record of corrections
            return f"the labels in {labels.name}, which may have been corrected by hand"
        return ""

    def claim(self, fingerprint: str, content: str, tile_side: int | None, overwrite: bool) -> None:
        """Prepare the work folder. The work of a killed run is kept if input, settings, tiles and program agree."""
        marker = self.work_folder / _CLAIM
        claim = {"fingerprint": fingerprint, "content": content, "layout": tile_side, "program": program_version()}
        earlier = _read_json(marker)
        is_same_request = earlier.get("fingerprint") == fingerprint and earlier.get("content", content) == content
        was_publishing = is_same_request and self.is_ready
        if self.existing and not overwrite and not was_publishing:
            raise ResultsExist(
                f"{self.existing[0]} exists, from other input or settings. "
                "Choose another folder, or replace it (--overwrite)."
            )
        if earlier != claim and not was_publishing:
            remove(self.work_folder)
        self.work_folder.mkdir(parents=True, exist_ok=True)
        with atomically(marker) as temporary:
            temporary.write_text(json.dumps(claim))

    @property
    def is_ready(self) -> bool:
        """Whether all results are in the work folder, so that only `publish` remains."""
        return (self.work_folder / SETTINGS).exists()

    def publish(self) -> None:
        """Replace any earlier results with those in the work folder. This can be repeated after an interruption."""
        cleared = self.work_folder / "cleared"  # a second attempt must not remove what the first has moved
        if not cleared.exists():
            self._check_for_new_manual_edits()
            self._clear()
            cleared.touch()
        for ending in (*AUXILIARY.values(), *reversed(_ENDINGS)):
            if (self.work_folder / ending).exists():
                self.final(ending).parent.mkdir(exist_ok=True)
                os.replace(self.work_folder / ending, self.final(ending))
        remove(self.work_folder)

    def _check_for_new_manual_edits(self) -> None:
        """Raise if the user has saved corrections under these names since the batch called `claim`."""
        claim, settings = self.work_folder / _CLAIM, self.final(SETTINGS)
        is_newer = claim.exists() and settings.exists() and settings.stat().st_mtime_ns > claim.stat().st_mtime_ns
        if is_newer and (manual_edits := self.manual_edits()):
            remove(self.work_folder)
            raise ResultsExist(f"This was left out, to keep {manual_edits}, saved while the batch ran.", manual_edits)

    def _clear(self) -> None:
        """Move the earlier results into the work folder. If another program has locked one, move all back.

        Without a settings file, files of these names may not be results, so only those that get replaced are moved.
        """
        endings = _ENDINGS if self._has(SETTINGS) else [each for each in _ENDINGS if (self.work_folder / each).exists()]
        with ExitStack() as undo:
            for ending in filter(self._has, endings):
                aside = self.work_folder / f"replaced_{ending}"
                remove(aside)
                os.replace(self.final(ending), aside)
                undo.callback(os.replace, aside, self.final(ending))
            undo.pop_all()


def _read_json(path: Path) -> dict[str, object]:
    """Return the JSON object in a file, or an empty one if the file is absent, damaged or holds something else."""
    with suppress(OSError, ValueError, RecursionError):
        document = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(document, dict):
            return document
    return {}
