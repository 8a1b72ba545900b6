"""Warning where the results in one folder do not compare, since they were not made or named alike."""

from collections.abc import Iterable, Sequence
from contextlib import suppress
from pathlib import Path
from statistics import median

from napari_potts.io.settings_file import from_document, read_document
from napari_potts.model.recipe import Recipe
from napari_potts.results.conditions import naming
from napari_potts.results.files import SETTINGS
from napari_potts.results.superseding import Listed

# These settings say how an image is read, where its other files are, or what else is saved. They may differ.
_OF_ONE_IMAGE = {
    *("axes", "spacing", "channels", "channel_names", "channel", "cell_channel", "spot_channel"),
    *("psf_file", "mask_file", "labels"),
    *("class_names", "confidence", "deblurred", "figure", "smoothness"),
}


def about_results(results: Sequence[Listed]) -> list[str]:
    """Return the warnings about what each image has chosen for itself."""
    return _about_mixed_channels(results) + _about_own_levels(results) + _about_own_thresholds(results)


def about_settings(results: Iterable[Listed]) -> list[str]:
    """Return a warning if the results have different settings, which could pass for an effect of their conditions."""
    recipes: dict[str, Recipe] = {}
    for result in results:
        with suppress(ValueError):
            recipes[result.files.stem] = from_document(read_document(result.files.path(SETTINGS)))
    first = next(iter(recipes), "")
    for stem, recipe in recipes.items():
        ignored = _OF_ONE_IMAGE | (recipe.unused.keys() & recipes[first].unused.keys())
        if differing := [
            name for name, value in recipe if name not in ignored and value != getattr(recipes[first], name)
        ]:
            return [
                f"{first} and {stem} are compared, but were made with different settings: {', '.join(differing)}. "
                "Run all images with the same ones (--overwrite)."
            ]
    return []


def about_failures(results: Iterable[Listed], failed: Iterable[Path]) -> list[str]:
    """Return a warning if results count although their file has just failed."""
    paths = {path.resolve() for path in failed}
    return naming(
        [result.files.stem for result in results if paths and paths & result.sources],
        "These results are in the overview, but their files failed in this run, so they may be out of date",
        "Mend the failure, and run again.",
    )


def _about_own_levels(results: Iterable[Listed]) -> list[str]:
    """Return a warning if images have different levels, since a class may then mean something else in each."""
    levels = {
        repr(each["class_levels"]) for result in results for each in result.record.objects if "class_levels" in each
    }
    if len(levels) < 2:
        return []
    return [
        "The images have their own levels, so a class need not mean the same in all, above all if one lacks it. "
        "To compare them, set the levels on one image (--class-levels)."
    ]


def _about_own_thresholds(results: Iterable[Listed]) -> list[str]:
    """Return a warning if images or frames have different spot thresholds, since their counts then do not compare."""
    used = [each["spot_threshold"] for result in results for each in result.record.objects if "spot_threshold" in each]
    if len(set(used)) < 2:
        return []
    return [
        f"The images have their own spot thresholds, from {min(used):g} to {max(used):g}. "
        f"To compare their counts, set one for all, such as {median(used):.3g} (--spot-threshold)."
    ]


def _about_mixed_channels(results: Iterable[Listed]) -> list[str]:
    """Return a warning if a channel has two numbers, since columns such as raw_mean_0 then mix the channels."""
    numbers: dict[str, tuple[int, str]] = {}
    for result in results:
        for number, name in result.record.channel_names.items():
            other_number, other = numbers.setdefault(name, (number, result.files.stem))
            if name and number != other_number and other != result.files.stem:
                return [
                    f"“{name}” is channel {other_number} in {other}, and channel {number} in {result.files.stem}. "
                    "Before you compare intensities, check each row's channel_ columns."
                ]
    return []
