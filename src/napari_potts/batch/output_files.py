"""The names of one image's results, and putting them in place."""

import json
import os
from collections import Counter
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path

from napari_potts.batch.digests import program_stamp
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
_CLAIM = "claim.json"  # in the hidden folder of a batch
OVERVIEW = "overview"  # the subfolder for the pictures, and for the tables over all images
# The settings mark the results as done, so they are the first to be removed and the last to be put in place.
_IMAGES = LABELS, IMAGE, DEBLURRED, *RELATED.values()
_IMAGE_ENDINGS = [f"{name}.{suffix}" for name in _IMAGES for suffix in ("tif", "zarr")]
_ENDINGS = SETTINGS, TABLE, ROIS, OUTLINES, *_IMAGE_ENDINGS


def unique_stems(images: list[FileSet]) -> list[str]:
    """File stems, lengthened where they collide: by the file type, then by the folders, then by a number."""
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
    """The indices of the stems that are not unique on a file system that ignores case."""
    counts = Counter(stem.casefold() for stem in stems)
    return [k for k, stem in enumerate(stems) if counts[stem.casefold()] > 1]


def is_output(path: Path) -> bool:
    """Whether a file is a result of an earlier run."""
    for ending in (*_ENDINGS, *AUXILIARY.values()):
        if path.name.endswith(f"_{ending}"):
            outputs = Outputs(
                path.parent.parent if ending == OUTLINES else path.parent, path.name.removesuffix(f"_{ending}")
            )
            return outputs.final(SETTINGS).exists() or outputs.workspace.exists()
    return False


class ResultsExist(ValueError):
    """Other results are in the way, and the user has not said to replace them, or the `hand_work` in them."""

    def __init__(self, message: str, hand_work: str = "") -> None:
        super().__init__(message)
        self.hand_work = hand_work


@dataclass(frozen=True)
class Outputs:
    """Work goes on in a hidden folder, and is then moved into place. The settings go last, and mark it as done."""

    folder: Path
    stem: str
    writer: str = field(default="partial", compare=False)  # names the hidden folder, which two must not share

    @property
    def workspace(self) -> Path:
        """The hidden folder."""
        return self.folder / f".{self.stem}.{self.writer}"

    def final(self, ending: str) -> Path:
        """Where a result is once it is published."""
        folder = self.folder / OVERVIEW if ending == OUTLINES else self.folder
        return folder / f"{self.stem}_{ending}"

    def stored_run(self) -> RunRecord:
        """What the finished settings file says about its run; nothing if there is none."""
        run = _read_json(self.final(SETTINGS)).get("run")
        return run if isinstance(run, dict) else {}

    @property
    def are_complete(self) -> bool:
        """Whether all four results are in place. The picture is not one of them."""
        return any(self._has(SETTINGS, TABLE, f"{LABELS}.{suffix}", f"{IMAGE}.{suffix}") for suffix in ("tif", "zarr"))

    def _has(self, *endings: str) -> bool:
        return all(self.final(ending).exists() for ending in endings)

    @property
    def existing(self) -> list[str]:
        """The names of the results that are in place."""
        return [self.final(ending).name for ending in _ENDINGS if ending != OUTLINES and self._has(ending)]

    def table_checksum(self) -> int | None:
        """Return that of the table in place, if there is one."""
        return checksum_of_bytes(self.final(TABLE)) if self._has(TABLE) else None

    def hand_work(self) -> str:
        """Return words for the work by hand that the results in place hold, or nothing if they hold none."""
        run, labels = self.stored_run(), self.final(f"{LABELS}.tif")
        if not labels.exists():
            return ""
        if run.get("is_corrected"):
            return f"the corrections made by hand in {labels.name}"
        if run.get("own_columns"):
            return f"the columns added by hand to {self.final(TABLE).name}"
        if self.table_checksum() not in (None, run.get("table_checksum")) and "table_checksum" in run:
            return f"the table {self.final(TABLE).name}, which was edited by hand after it was saved"
        if "labels_checksum" in run:
            with suppress(ValueError):  # labels that cannot be read hold nothing worth keeping
                if checksum_of_file(labels) != run["labels_checksum"]:
                    return f"the labels in {labels.name}, which were edited by hand after they were saved"
        elif self._has(ROIS):  # the widget saved them, without a record of corrections
            return f"the labels in {labels.name}, which may have been corrected by hand"
        return ""

    def claim(self, fingerprint: str, content: str, tile_side: int | None, overwrite: bool) -> None:
        """Prepare the workspace. It keeps the work of a killed run with the same input, settings, tiles and program."""
        marker = self.workspace / _CLAIM
        claim = {"fingerprint": fingerprint, "content": content, "layout": tile_side, "program": program_stamp()}
        earlier = _read_json(marker)
        is_same_request = earlier.get("fingerprint") == fingerprint and earlier.get("content", content) == content
        was_publishing = is_same_request and self.is_ready
        if self.existing and not overwrite and not was_publishing:
            raise ResultsExist(
                f"{self.existing[0]} exists, from other input or settings. "
                "Choose another folder, or replace it (--overwrite)."
            )
        if earlier != claim and not was_publishing:
            remove(self.workspace)
        self.workspace.mkdir(parents=True, exist_ok=True)
        with atomically(marker) as temporary:
            temporary.write_text(json.dumps(claim))

    @property
    def is_ready(self) -> bool:
        """Whether all four results were made, so that only `publish` remains."""
        return (self.workspace / SETTINGS).exists()

    def publish(self) -> None:
        """Replace any earlier results with those in the workspace. Safe to repeat after an interruption."""
        cleared = self.workspace / "cleared"  # a second attempt must not remove what the first has moved
        if not cleared.exists():
            self._check_for_new_hand_work()
            self._clear()
            cleared.touch()
        for ending in (*AUXILIARY.values(), *reversed(_ENDINGS)):
            if (self.workspace / ending).exists():
                self.final(ending).parent.mkdir(exist_ok=True)
                os.replace(self.workspace / ending, self.final(ending))
        remove(self.workspace)

    def _check_for_new_hand_work(self) -> None:
        """The user may have saved corrections here since a batch made its claim."""
        claim, settings = self.workspace / _CLAIM, self.final(SETTINGS)
        is_newer = claim.exists() and settings.exists() and settings.stat().st_mtime_ns > claim.stat().st_mtime_ns
        if is_newer and (hand_work := self.hand_work()):
            remove(self.workspace)
            raise ResultsExist(f"This was left out, to keep {hand_work}, saved while the batch ran.", hand_work)

    def _clear(self) -> None:
        """Move the earlier results out of the way. If one is held by another program, put all back.

        Without settings, files of these names may be anybody's, and only those go that are to be replaced.
        """
        endings = _ENDINGS if self._has(SETTINGS) else [each for each in _ENDINGS if (self.workspace / each).exists()]
        with ExitStack() as undo:
            for ending in filter(self._has, endings):
                aside = self.workspace / f"replaced_{ending}"
                remove(aside)
                os.replace(self.final(ending), aside)
                undo.callback(os.replace, aside, self.final(ending))
            undo.pop_all()


def _read_json(path: Path) -> dict[str, object]:
    """Empty if the file is absent, damaged or no JSON object."""
    with suppress(OSError, ValueError, RecursionError):
        document = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(document, dict):
            return document
    return {}
