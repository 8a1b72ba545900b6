"""The names of one image's four results, and putting them in place."""

import json
import os
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from napari_potts.io.atomic import atomically, remove
from napari_potts.io.read import stem_of

LABELS, IMAGE, TABLE, SETTINGS = "labels.ome", "image.ome", "measurements.csv", "settings.json"
_ALL = SETTINGS, TABLE, *(f"{kind}.{form}" for kind in (LABELS, IMAGE) for form in ("tif", "zarr"))


def unique_stems(paths: list[Path]) -> list[str]:
    """File stems, lengthened where they collide: by the file type, then by the folders, then by a number."""
    stems = [stem_of(path) for path in paths]

    def clashes() -> list[int]:
        counts = Counter(stem.casefold() for stem in stems)
        return [k for k, stem in enumerate(stems) if counts[stem.casefold()] > 1]

    folders = Counter((path.parent, stem.casefold()) for path, stem in zip(paths, stems, strict=True))
    for k in clashes():
        if folders[paths[k].parent, stems[k].casefold()] > 1:
            stems[k] = paths[k].name.replace(".", "_")
    for depth in range(1, max((len(path.parts) for path in paths), default=0) - 1):
        for k in clashes():
            if depth < len(paths[k].parts) - 1:
                stems[k] = f"{paths[k].parts[-1 - depth]}_{stems[k]}"
    for k in clashes():
        stems[k] = f"{stems[k]}_{k}"
    return stems


def is_output(path: Path) -> bool:
    """Whether a file is a result of an earlier run."""
    for ending in _ALL:
        if path.name.endswith(f"_{ending}"):
            outputs = Outputs(path.parent, path.name.removesuffix(f"_{ending}"))
            return outputs.final(SETTINGS).exists() or outputs.workspace.exists()
    return False


@dataclass(frozen=True)
class Outputs:
    """Work goes on in a hidden folder, and is then moved into place. The settings go last, and mark it as done."""

    folder: Path
    stem: str

    @property
    def workspace(self) -> Path:
        return self.folder / f".{self.stem}.partial"

    def final(self, ending: str) -> Path:
        return self.folder / f"{self.stem}_{ending}"

    def is_done(self, fingerprint: str) -> bool:
        run = _read_json(self.final(SETTINGS)).get("run")
        if not isinstance(run, dict) or run.get("fingerprint") != fingerprint:
            return False
        return self.final(TABLE).exists() and any(
            all(self.final(f"{kind}.{form}").exists() for kind in (LABELS, IMAGE)) for form in ("tif", "zarr")
        )

    def claim(self, fingerprint: str, layout: Any, overwrite: bool) -> None:
        """Prepare the workspace. It keeps the work of a killed run with the same input, settings and tiles."""
        marker = self.workspace / "claim.json"
        earlier = _read_json(marker)
        is_ours = earlier.get("fingerprint") == fingerprint
        taken = [self.final(ending).name for ending in _ALL if self.final(ending).exists()]
        if taken and not overwrite and not (is_ours and (self.workspace / SETTINGS).exists()):
            raise ValueError(
                f"{taken[0]} exists, from other input or settings. Choose another folder, or use the flag --overwrite."
            )
        if not is_ours or earlier.get("layout") != layout:
            remove(self.workspace)
        self.workspace.mkdir(parents=True, exist_ok=True)
        with atomically(marker) as temporary:
            temporary.write_text(json.dumps({"fingerprint": fingerprint, "layout": layout}))

    @property
    def is_ready(self) -> bool:
        """Whether all four results were made, so that only `publish` remains."""
        return (self.workspace / SETTINGS).exists()

    def publish(self) -> None:
        """Safe to repeat after an interruption."""
        cleared = self.workspace / "cleared"
        if not cleared.exists():
            for ending in _ALL:
                remove(self.final(ending))
            cleared.touch()
        for ending in reversed(_ALL):
            if (self.workspace / ending).exists():
                os.replace(self.workspace / ending, self.final(ending))
        remove(self.workspace)


def _read_json(path: Path) -> dict[str, Any]:
    with suppress(OSError, ValueError):
        document = json.loads(path.read_text(encoding="utf-8"))
        if isinstance(document, dict):
            return document
    return {}
