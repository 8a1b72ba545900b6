"""Names a layer's axes with letters such as "TZYX", from the layer, its file, the user, or else by guessing."""

from contextlib import suppress
from functools import partial
from itertools import permutations
from weakref import WeakKeyDictionary

from napari_potts.basics.shapes import Shape
from napari_potts.io.layer_data import AXES_KEY
from napari_potts.io.metadata import in_seconds
from napari_potts.io.stack import checked_axes
from napari_potts.widgets.layers.layer_info import PixelLayer, info_of, is_rgb, level_data

MOST_GUESSED_CHANNELS = 4  # an unnamed axis of at most this length is guessed to hold channels
_WORDS = {"T": "time", "P": "position", "C": "channels", "S": "colours", "Z": "depth", "Y": "y", "X": "x"}
_LETTERS = {word: letter for letter, word in _WORDS.items()} | {
    "channel": "C",
    "frame": "T",
    "slice": "Z",
    "plane": "Z",
}
_user_axes: WeakKeyDictionary[PixelLayer, str] = WeakKeyDictionary()


def has_channels(axes: str) -> bool:
    """Return whether one of the axes holds channels or colours."""
    return "C" in axes or "S" in axes


def describe_axes(axes: str) -> str:
    """Return the axes in words, such as "time × y × x"."""
    return " × ".join(_WORDS[letter] for letter in axes)


def set_user_axes(layer: PixelLayer, axes: str) -> None:
    """Remember the axes that the user has chosen for the layer."""
    _user_axes[layer] = axes


def user_axes(layer: PixelLayer) -> str:
    return _user_axes.get(layer, "")


def chosen_axes(layer: PixelLayer) -> str:
    """Return the axes that the user chose, or else the likeliest. Return "" if the layer has too many axes."""
    choices = axes_choices(layer)
    return user_axes(layer) if user_axes(layer) in choices else next(iter(choices), "")


def named_axes(layer: PixelLayer) -> str | None:
    """Return the axes if the layer or its file names them, or if there are only two. Otherwise return None."""
    colours = "S" if is_rgb(layer) else ""
    labelled = _labelled_axes(layer)
    from_file = info_of(layer).metadata.axes
    for axes in (labelled + colours, layer.metadata.get(AXES_KEY, ""), from_file, "YX" + colours):
        with suppress(ValueError):
            return checked_axes(str(axes), level_data(layer).shape)
    return None


def _labelled_axes(layer: PixelLayer) -> str:
    """Return the axes from the layer's labels and units, with "?" for each unknown axis.

    An axis with a unit of time is T. If time is a leading axis, the last two are Y and X unless they are labelled.
    """
    letters = [
        "T" if in_seconds(1, unit) else _letter(label)
        for label, unit in zip(layer.axis_labels, layer.units, strict=True)
    ]
    if "T" in letters[:-2] and letters[-2:] == ["?", "?"]:
        letters[-2:] = "YX"
    return "".join(letters)


def _letter(label: str) -> str:
    """Return the letter for one of napari's axis labels, or "?"."""
    if len(label) == 1:
        return label.upper() if label.isalpha() else "?"
    return _LETTERS.get(label.lower(), "?")


def axes_choices(layer: PixelLayer) -> list[str]:
    """Return all possible meanings of the layer's axes, the likeliest first."""
    guesses = sorted(_possible_axes(layer), key=partial(_implausibility, level_data(layer).shape))
    time = _labelled_axes(layer).find("T")
    guesses.sort(key=lambda axes: time >= 0 and axes[time] != "T")
    named = named_axes(layer)
    if named is None:
        return guesses
    return [named, *(axes for axes in guesses if axes != named)]


def _possible_axes(layer: PixelLayer) -> list[str]:
    """Return all orders of axes that end in YX, or in YX and channels. Use P only if the other letters run out."""
    extra = layer.ndim - 2
    letters = "TZ" if is_rgb(layer) else "TZC"
    if extra > len(letters):
        letters += "P"
    if is_rgb(layer):
        return _orders(letters, extra, "YXS")
    choices = _orders(letters, extra, "YX")
    if extra:
        choices += _orders(letters.replace("C", ""), extra - 1, "YXC")
    return choices


def _orders(letters: str, count: int, ending: str) -> list[str]:
    """Return every way to put `count` of the letters before the ending."""
    return ["".join(start) + ending for start in permutations(letters, count)]


def _implausibility(shape: Shape, axes: str) -> tuple[int, bool, bool]:
    """Return a sort key that prefers channels on the short axes, then a Z axis, and then time as the first axis."""
    mismatches = 0
    for letter, length in zip(axes, shape, strict=True):
        is_short = 1 < length <= MOST_GUESSED_CHANNELS
        if has_channels(letter) != is_short:
            mismatches += 1
    return mismatches, "Z" not in axes, not axes.startswith("T")
