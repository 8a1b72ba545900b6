"""Checkpoints: the records that a task stores on disk, for later tasks and for a run that resumes.

A checkpoint is read only by the version of the program that wrote it, so the records can change freely.
"""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, get_origin, get_type_hints

import numpy as np

from napari_potts.io.atomic import atomically
from napari_potts.io.csv_table import Table

#: An array for each of some axes. The field `first` is stored under the keys "first0", "first1" and so on.
ByAxis = dict[int, np.ndarray]
_Record = TypeVar("_Record")


class Done(NamedTuple):
    """Marks a task as finished whose results are stored elsewhere."""


@dataclass(frozen=True)
class Checkpoint(Generic[_Record]):
    """Stores one record in an .npz file, which is written atomically.

    `kind` is a NamedTuple or a dataclass whose fields are arrays, numbers, lists or tuples of numbers, `ByAxis`,
    or a dict that JSON can hold. A `Table` is stored under the names of its columns, so it must be the only field.
    """

    path: Path
    kind: type[_Record]

    def exists(self) -> bool:
        return self.path.exists()

    def store(self, record: _Record | None) -> None:
        """Write the record. None means that the task is finished and found nothing; see `load_if_any`."""
        arrays = {} if record is None else _to_arrays(record)
        with atomically(self.path) as temporary:
            np.savez(temporary, **arrays)

    def load(self) -> _Record:
        with np.load(self.path) as arrays:
            return _from_arrays(self.kind, arrays)

    def load_if_any(self) -> _Record | None:
        """Return the record, or None if the task stored None."""
        with np.load(self.path) as arrays:
            return _from_arrays(self.kind, arrays) if arrays else None


def _to_arrays(record: object) -> dict[str, Any]:
    """Return the fields of a record as keyword arguments for `np.savez`."""
    arrays: dict[str, np.ndarray] = {}
    for name, annotation in get_type_hints(type(record)).items():
        value = getattr(record, name)
        if annotation == Table:
            arrays |= value
        elif annotation == dict[str, Any]:
            arrays[name] = np.asarray(json.dumps(value))
        elif annotation == ByAxis:
            arrays |= {f"{name}{axis}": array for axis, array in value.items()}
        else:
            arrays[name] = np.asarray(value)
    return arrays


def _from_arrays(kind: type[_Record], arrays: Mapping[str, np.ndarray]) -> _Record:
    fields = {name: _field(name, annotation, arrays) for name, annotation in get_type_hints(kind).items()}
    return kind(**fields)


def _field(name: str, annotation: type, arrays: Mapping[str, np.ndarray]) -> object:
    """Return the value of one field, converted to its declared type."""
    if annotation == Table:
        return dict(arrays)
    if annotation == ByAxis:
        return {int(key.removeprefix(name)): arrays[key] for key in arrays if key.removeprefix(name).isdigit()}
    if annotation == dict[str, Any]:
        return json.loads(arrays[name].item())
    if annotation is np.ndarray:
        return arrays[name]
    plain_type = get_origin(annotation) or annotation
    return plain_type(arrays[name].tolist())
