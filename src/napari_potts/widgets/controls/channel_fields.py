"""The controls that choose channels by name. Their values are the file's numbers, as saved settings have them."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from typing import cast

from magicgui.widgets import ComboBox, Select

from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls.choosers import OTHERS_HEIGHT
from napari_potts.widgets.controls.fields import Field, Value


def _entries(names: dict[int, str], chosen: Iterable[int]) -> list[tuple[str, int | None]]:
    """A choice that the image does not offer stays in the list, so that it can be seen and undone."""
    lacking = {channel: "not available" for channel in chosen if channel not in names}
    return [
        (f"{channel}: {name}" if name else f"channel {channel}", channel) for channel, name in (names | lacking).items()
    ]


class _NamedChannels(Field[Value]):
    """A list that `offer` fills. Its own order of channels is kept with a value that was set."""

    def __init__(self, name: str, control: ComboBox | Select, changed: Callable[[str], None]) -> None:
        self._control = control
        self._names: dict[int, str] = {}
        self._wanted: tuple[int, ...] = ()
        self._fill([])
        super().__init__(Recipe.setting(name), control, changed)
        control.changed.connect(self._tell)

    @abstractmethod
    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        """List these, and choose the wanted ones."""

    def set(self, value: Value) -> None:
        is_change = value != self.get()
        self._wanted = (value,) if isinstance(value, int) else tuple(dict.fromkeys(cast(tuple[int, ...], value or ())))
        with self._control.changed.blocked():
            self._control.choices = []
            self._fill(_entries(self._names, self._wanted))
        if is_change:
            self._tell(value)

    def offer(self, names: dict[int, str]) -> None:
        """List these channels."""
        if names != self._names:
            self._names = names
            self.set(self.get())


class ChannelField(_NamedChannels[int | None]):
    """One channel, or their mean."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        super().__init__("channel", ComboBox(), changed)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: [(Recipe.setting("channel").when_empty, None), *entries]
        self._control.value = next(iter(self._wanted), None)

    def get(self) -> int | None:
        return cast(int | None, self._control.value)


class ChannelsField(_NamedChannels[tuple[int, ...] | None]):
    """Some channels along an axis of the image. Choosing none is choosing all."""

    def __init__(self, changed: Callable[[str], None]) -> None:
        super().__init__("channels", Select(), changed)
        self._control.max_height = OTHERS_HEIGHT

    @property
    def has_choice(self) -> bool:
        return bool(self._control.choices)

    def _fill(self, entries: list[tuple[str, int | None]]) -> None:
        self._control.choices = lambda _: entries
        self._control.value = list(self._wanted)

    def get(self) -> tuple[int, ...] | None:
        chosen = sorted(self._control.value)
        return (self._wanted if sorted(self._wanted) == chosen else tuple(chosen)) or None
