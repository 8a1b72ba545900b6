"""What the axes of a layer mean, as letters such as "TZYX": read where they are named, and guessed elsewhere."""

from contextlib import suppress
from functools import partial
from itertools import permutations
from weakref import WeakKeyDictionary

from napari_potts.io.metadata import in_seconds
from napari_potts.io.stack import checked_axes
from napari_potts.reader import AXES_KEY
from napari_potts.shapes import Shape
from napari_potts.widgets.layers.layer_info import PixelLayer, is_rgb, known_of, level_data

MOST_GUESSED_CHANNELS = 4  # an unnamed axis this short is guessed to hold channels
_WORDS = {"T": "time", "P": "position", "C": "channels", "S": "colours", "Z": "depth", "Y": "y", "X": "x"}
_LETTERS = {word: letter for letter, word in _WORDS.items()} | {
    "channel": "C",
    "frame": "T",
    "slice": "Z",
    "plane": "Z",
}
_told: WeakKeyDictionary[PixelLayer, str] = WeakKeyDictionary()


def has_channels(axes: str) -> bool:
    """Whether one of the axes holds channels or colours."""
    return "C" in axes or "S" in axes


def describe_axes(axes: str) -> str:
    """In words, such as "time × y × x"."""
    return " × ".join(_WORDS[letter] for letter in axes)


def tell_axes(layer: PixelLayer, axes: str) -> None:
    """Note what the user has said that the layer's axes mean."""
    _told[layer] = axes


def told_axes(layer: PixelLayer) -> str:
    return _told.get(layer, "")


def chosen_axes(layer: PixelLayer) -> str:
    """As the user has told, or else the likeliest. Empty if the layer has too many."""
    choices = axes_choices(layer)
    return told_axes(layer) if told_axes(layer) in choices else next(iter(choices), "")


def named_axes(layer: PixelLayer) -> str | None:
    """The axes, where the layer or its file names them, or where there are only two."""
    colours = "S" if is_rgb(layer) else ""
    labelled = _labelled(layer)
    from_file = known_of(layer).metadata.axes
    for axes in (labelled + colours, layer.metadata.get(AXES_KEY, ""), from_file, "YX" + colours):
        with suppress(ValueError):
            return checked_axes(str(axes), level_data(layer).shape)
    return None


def _labelled(layer: PixelLayer) -> str:
    """By the layer's labels and units, with ? for the others. An axis in seconds is time, and the last two y and x."""
    letters = [
        "T" if in_seconds(1, unit) else _letter(label)
        for label, unit in zip(layer.axis_labels, layer.units, strict=True)
    ]
    if "T" in letters[:-2] and letters[-2:] == ["?", "?"]:
        letters[-2:] = "YX"
    return "".join(letters)


def _letter(label: str) -> str:
    """For one of napari's axis labels."""
    if len(label) == 1:
        return label.upper() if label.isalpha() else "?"
    return _LETTERS.get(label.lower(), "?")


def axes_choices(layer: PixelLayer) -> list[str]:
    """The meanings that the layer's axes can have, the likeliest first."""
    guesses = sorted(_possible_axes(layer), key=partial(_oddness, level_data(layer).shape))
    time = _labelled(layer).find("T")
    guesses.sort(key=lambda axes: time >= 0 and axes[time] != "T")
    named = named_axes(layer)
    if named is None:
        return guesses
    return [named, *(axes for axes in guesses if axes != named)]


def _possible_axes(layer: PixelLayer) -> list[str]:
    """Y and X come last, or just before the channels. P is offered only when the other letters run out."""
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
    """Every way to put `count` of the letters before the ending."""
    return ["".join(start) + ending for start in permutations(letters, count)]


def _oddness(shape: Shape, axes: str) -> tuple[int, bool, bool]:
    """Lower is likelier: short axes hold channels, then depth is preferred, and then time in front."""
    misfits = 0
    for letter, length in zip(axes, shape, strict=True):
        is_short = 1 < length <= MOST_GUESSED_CHANNELS
        if has_channels(letter) != is_short:
            misfits += 1
    return misfits, "Z" not in axes, not axes.startswith("T")
