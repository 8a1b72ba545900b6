"""What is to run next, after the user has changed settings. It knows nothing of Qt."""

from typing import NamedTuple

from napari_potts.model.settings import ObjectSettings

#: Settings that turn a result into labels, and so need no new solve.
OBJECT_FIELDS = *ObjectSettings.model_fields, "output", "track", "track_distance"


class Due(NamedTuple):
    """What to start now."""

    solve: bool = False
    labels: bool = False
    gamma: bool = False


class Pending:
    """Collects changes until they are acted on. A solve brings new labels and a new γ, so it stands for both."""

    def __init__(self) -> None:
        self._solve = False
        self._labels = False
        self._gamma = False

    @property
    def is_waiting(self) -> bool:
        """Whether there is anything left to take."""
        return self._solve or self._labels or self._gamma

    def note_change(self, name: str, auto_update: bool) -> None:
        """Hear that a setting or a choice of layer has changed."""
        if name in OBJECT_FIELDS:
            self._labels = True
        else:
            self._solve = auto_update
            self._gamma = True

    def overrule(self) -> None:
        """The user has pressed Run or Stop, which no earlier change may undo. γ is still to be suggested."""
        self._solve = False
        self._labels = False

    def skip(self) -> None:
        """Nothing can be solved now. Changed object settings stay noted, for the result that is on view."""
        self._solve = False
        self._gamma = False

    def take(self, is_solving: bool) -> Due:
        """What is due, once. Labels wait while a solve is under way, since they need its result."""
        if self._solve:
            due = Due(solve=True)
            self._labels = False
        elif is_solving:
            due = Due(gamma=self._gamma)
        else:
            due = Due(labels=self._labels, gamma=self._gamma)
            self._labels = False
        self._solve = False
        self._gamma = False
        return due
