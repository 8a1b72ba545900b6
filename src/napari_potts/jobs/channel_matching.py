"""Translating settings to the numbers that their channels have in another image."""

from napari_potts.io.channel_names import ChannelNames
from napari_potts.io.stack import Stack
from napari_potts.jobs.job import CHANNEL_SETTINGS
from napari_potts.model.recipe import Recipe


def for_image(recipe: Recipe, stack: Stack, psf: Stack | None) -> Recipe:
    """Return `for_channels` of an image, or raise if the channels of a PSF would no longer go with the image's."""
    matched = for_channels(recipe, stack.channel_names)
    if psf is not None and len(psf.channels) == stack.channel_count > 1:
        for channel in recipe.channels or range(len(recipe.channel_names or ())):
            if (number := number_now(recipe, channel, stack.channel_names)) != channel:
                raise ValueError(
                    f"The PSF has “{stack.channel_names.names()[number]}” as channel {channel}, and this image as "
                    f"channel {number}. Give a PSF in the image's order, with settings that were made on such an image."
                )
    return matched


def for_channels(recipe: Recipe, present: ChannelNames) -> Recipe:
    """Return the recipe with the numbers and the names of the present channels, or raise if one of its own is absent.

    A channel for which the recipe has no name keeps its number.
    """
    singles = {setting: getattr(recipe, setting) for setting in CHANNEL_SETTINGS.values()}
    numbers = {setting: number_now(recipe, each, present) for setting, each in singles.items() if each is not None}
    channels = recipe.channels or _channels_of_levels(recipe, present)
    channels = channels and tuple(number_now(recipe, each, present) for each in channels)
    return recipe.changed(**numbers, channels=channels, channel_names=listed_names(present))


def _channels_of_levels(recipe: Recipe, present: ChannelNames) -> tuple[int, ...] | None:
    """Return the channels in the order that the levels of the classes have them, unless the image has the same."""
    names = recipe.channel_names
    if recipe.output != "classes" or recipe.class_levels is None or names in (None, listed_names(present)):
        return None
    return tuple(range(len(names or ())))


def listed_names(present: ChannelNames) -> tuple[str, ...] | None:
    """Return the value of the setting `channel_names`, which is None unless there are several channels with names."""
    names = present.names()
    if len(names) < 2 or not any(names.values()):
        return None
    return tuple(names.get(channel, "") for channel in range(max(names) + 1))


def number_now(recipe: Recipe, channel: int, present: ChannelNames) -> int:
    """Return the number that one of the recipe's channels has among the present ones."""
    names = recipe.channel_names or ()
    name = names[channel] if channel < len(names) else ""
    if not name or listed_names(present) == names:
        return channel
    found = present.find(name)
    if len(found) == 1:
        return found[0]
    others = ", ".join(f"“{each}”" for each in present.names().values() if each)
    problem = "several of that name" if found else f"only {others}" if others else "no names for its channels"
    raise ValueError(
        f"The settings use the channel “{name}”, and this image has {problem}. "
        "Choose the channels on one of these images, or go by their numbers alone with --channel-names auto."
    )
