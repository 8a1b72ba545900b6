"""What a task leaves on disk, for later tasks and for a run that resumes.

Only the very program that wrote a checkpoint reads it, so the records can change freely.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Generic, NamedTuple, TypeVar, get_origin, get_type_hints

import numpy as np

from napari_potts.io.atomic import atomically
from napari_potts.io.csv_table import Table

#: An array for some of the axes. The field `first` is stored under the keys "first0", "first1" and so on.
ByAxis = dict[int, np.ndarray]
_Record = TypeVar("_Record")
_Part = TypeVar("_Part")


class Done(NamedTuple):
    """The record of a task whose results are elsewhere."""


@dataclass(frozen=True)
class Checkpoint(Generic[_Record]):
    """One record in an .npz file, which appears whole or not at all.

    `kind` is a NamedTuple or a dataclass whose fields are arrays, numbers, lists or tuples of numbers, or `ByAxis`.
    A `Table` is stored under the names of its columns, so it must be the only field.
    """

    path: Path
    kind: type[_Record]

    def exists(self) -> bool:
        return self.path.exists()

    def store(self, record: _Record | None) -> None:
        """None says that the task is done and found nothing; see `recall_if_any`."""
        arrays = {} if record is None else _to_arrays(record)
        with atomically(self.path) as temporary:
            np.savez(temporary, **arrays)

    def recall(self) -> _Record:
        return self.recall_part(self.kind)

    def recall_if_any(self) -> _Record | None:
        """For a task that may have stored None."""
        with np.load(self.path) as arrays:
            return _from_arrays(self.kind, arrays) if arrays else None

    def recall_part(self, part: type[_Part]) -> _Part:
        """A record with some of the fields of `kind`. The others, which may be large, are not read."""
        with np.load(self.path) as arrays:
            return _from_arrays(part, arrays)


def _to_arrays(record: object) -> dict[str, Any]:
    """The keywords for `np.savez`."""
    arrays: dict[str, np.ndarray] = {}
    for name, annotation in get_type_hints(type(record)).items():
        value = getattr(record, name)
        if annotation == Table:
            arrays |= value
        elif annotation == ByAxis:
            arrays |= {f"{name}{axis}": array for axis, array in value.items()}
        else:
            arrays[name] = np.asarray(value)
    return arrays


def _from_arrays(kind: type[_Record], arrays: Mapping[str, np.ndarray]) -> _Record:
    fields = {name: _field(name, annotation, arrays) for name, annotation in get_type_hints(kind).items()}
    return kind(**fields)


def _field(name: str, annotation: type, arrays: Mapping[str, np.ndarray]) -> object:
    """The value of one field, in the type that it is declared with."""
    if annotation == Table:
        return dict(arrays)
    if annotation == ByAxis:
        return {int(key.removeprefix(name)): arrays[key] for key in arrays if key.removeprefix(name).isdigit()}
    if annotation is np.ndarray:
        return arrays[name]
    plain_type = get_origin(annotation) or annotation
    return plain_type(arrays[name].tolist())
