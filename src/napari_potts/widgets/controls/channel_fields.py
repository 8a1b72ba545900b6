"""The controls that choose channels by name. Their values are the file's numbers, as saved settings have them."""

from collections.abc import Callable, Iterable

from magicgui.widgets import ComboBox, Select

from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.choosers import OTHERS_HEIGHT
from napari_potts.widgets.controls.fields import Field


def _entries(names: dict[int, str], chosen: Iterable[int]) -> list[tuple[str, int | None]]:
    """A choice that the image does not offer stays in the list, so that it can be seen and undone."""
    lacking = {channel: "not available" for channel in chosen if channel not in names}
    return [
        (f"{channel}: {name}" if name else f"channel {channel}", channel) for channel, name in (names | lacking).items()
    ]


class ChannelField(Field[int | None]):
    """One channel, or their mean."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        self._setting = Recipe.setting("channel")
        self._names: dict[int, str] = {}
        self._wanted: tuple[int, ...] = ()
        self._box = ComboBox(choices=self._choices)
        super().__init__(self._setting, self._box, changed)
        self._box.changed.connect(self._tell)

    def _choices(self, _: object) -> list[tuple[str, int | None]]:
        return [(self._setting.when_empty, None), *_entries(self._names, self._wanted)]

    def get(self) -> int | None:
        return self._box.value

    def set(self, value: int | None) -> None:
        is_change = value != self.get()
        self._wanted = () if value is None else (value,)
        with self._box.changed.blocked():
            self._box.choices = []
            self._box.choices = self._choices
            self._box.value = value
        if is_change:
            self._tell(value)

    def offer(self, names: dict[int, str]) -> None:
        """List these channels."""
        if names != self._names:
            self._names = names
            self.set(self.get())


class ChannelsField(Field[tuple[int, ...] | None]):
    """Some channels along an axis of the image. Choosing none is choosing all."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        self._names: dict[int, str] = {}
        self._order: tuple[int, ...] = ()
        self._list = Select(choices=self._choices)
        self._list.max_height = OTHERS_HEIGHT
        super().__init__(Recipe.setting("channels"), self._list, changed)
        self._list.changed.connect(self._tell)

    @property
    def has_choice(self) -> bool:
        return bool(self._list.choices)

    def _choices(self, _: object) -> list[tuple[str, int | None]]:
        return _entries(self._names, self._order)

    def get(self) -> tuple[int, ...] | None:
        chosen = sorted(self._list.value)
        return (self._order if sorted(self._order) == chosen else tuple(chosen)) or None

    def set(self, value: tuple[int, ...] | None) -> None:
        is_change = value != self.get()
        self._order = tuple(dict.fromkeys(value or ()))
        with self._list.changed.blocked():
            self._list.choices = []
            self._list.choices = self._choices
            self._list.value = list(self._order)
        if is_change:
            self._tell(value)

    def offer(self, names: dict[int, str]) -> None:
        """List these channels."""
        if names != self._names:
            self._names = names
            self.set(self.get())
