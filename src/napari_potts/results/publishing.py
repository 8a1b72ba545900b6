"""Moving a finished result from its hidden work folder into place, in exchange for any earlier one."""

import os
from collections.abc import Collection
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from napari_potts.io.atomic import remove
from napari_potts.model.recipe import Recipe
from napari_potts.results.files import SETTINGS, ResultFiles
from napari_potts.results.ownership import Loss, WouldLose, in_words, losses, read_record, replaced_endings
from napari_potts.results.record import Record


@dataclass(frozen=True)
class Draft:
    """Is a result that a `writer`, which is `BATCH` or `WIDGET`, is putting together in its work folder."""

    files: ResultFiles
    writer: str

    @property
    def folder(self) -> Path:
        return self.files.work_folder(self.writer)

    def record(self) -> Record | None:
        """Return the record, which is written last, or None if the draft is not finished."""
        return read_record(self.files, self.folder / SETTINGS)

    def waiting_endings(self) -> list[str]:
        """Return the endings of the files that a finished draft has yet to publish, with the settings last."""
        record = self.record()
        endings = [ending for ending in (record.written if record else ()) if (self.folder / ending).exists()]
        return sorted(endings, key=lambda ending: ending == SETTINGS)

    def publish(self, recipe: Recipe | None, agreed: Collection[Loss], known: Record | None = None) -> None:
        """Replace any earlier result, unless that would lose more than was `agreed`; see `losses`.

        If a file cannot be moved, all are moved back. The old settings leave last and the new ones arrive last, so a
        record never lists another result's files, and this can be repeated after a crash.
        """
        endings = self.waiting_endings()
        if new := [loss for loss in losses(self.files, endings, recipe, known) if loss not in agreed]:
            raise WouldLose(f"Nothing was replaced, to keep {in_words(new)}, saved in the meantime.", new)
        with ExitStack() as undo:
            for ending in replaced_endings(self.files, endings):
                aside = self.folder / f"replaced_{ending}"
                remove(aside)
                _move(self.files.path(ending), aside, undo)
            for ending in endings:
                self.files.path(ending).parent.mkdir(exist_ok=True)
                _move(self.folder / ending, self.files.path(ending), undo)
            undo.pop_all()
        remove(self.folder)


def _move(source: Path, target: Path, undo: ExitStack) -> None:
    os.replace(source, target)
    undo.callback(os.replace, target, source)
