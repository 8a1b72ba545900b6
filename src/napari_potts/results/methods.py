"""The methods text of a result: a paragraph for a paper with the values that were really used, and its references."""

from collections.abc import Iterator
from pathlib import PurePath

import numpy as np

import napari_potts
from napari_potts.basics.shapes import Shape
from napari_potts.basics.words import counted
from napari_potts.classes.class_levels import Levels
from napari_potts.io.stack import Stack
from napari_potts.jobs.job import Job
from napari_potts.model.settings import SolverSettings
from napari_potts.objects.corrections import Corrections
from napari_potts.operators.catalogue import EXCITATION
from napari_potts.results.record import Record
from napari_potts.results.references import cited_in
from napari_potts.results.wording import Wording, listed, number, span
from napari_potts.tracking.tracks import MAX_STEP

_ADMM = "the alternating direction method of multipliers (Storath et al. 2015)"
_METHODS = {"penalty": "Algorithm 2 of Kiefer et al.", "relaxed": "Algorithm 1 of Kiefer et al.", "admm": _ADMM}
_STARTS = {"admm": _ADMM, "widefield": "a Richardson–Lucy deconvolution (Richardson 1972; Lucy 1974)"}
_NOISE = {"gaussian": "Gaussian noise", "shot": "shot noise", "impulse": "noise with outliers (Huber's loss)"}
# The solver's settings that have sentences of their own. Any other that was changed is listed by its title.
_IN_OWN_WORDS = {"gamma", "classes", "diameter", "preset", "method", "noise", "background", "saturation"}
_OPTICS = {
    "numerical_aperture": "numerical aperture {}",
    "refractive_index": "immersion index {}",
    "wavelength": "emission at {} nm",
    EXCITATION: "excitation at {} nm",
    "pinhole": "pinhole {} Airy units",
}


def methods_text(job: Job | None, record: Record, stack: Stack, shape: Shape, has_picture: bool) -> str:
    """Return the text for a run whose labels have this `shape`, measured on `stack`. Foreign labels have no job."""
    words = Wording(stack, shape)
    program = f"napari-potts {record.version or napari_potts.__version__}"
    if job is None:
        return f"Objects that had been outlined elsewhere were measured with {program}. {words.pixel_size}\n"
    sentences = [
        f"The image was analysed with {program}.",
        words.pixel_size,
        *_extent(record, words),
        *_blur(job, record, words),
        *_energy(job, record, words),
        _solver(job, record),
        *_labels(job, record, words),
        *_by_hand(job, record, shape),
        *(_picture(job) if has_picture else ()),
    ]
    paragraph = " ".join(sentences)
    return "\n".join([paragraph, "", "References", *cited_in(paragraph), ""])


def _extent(record: Record, words: Wording) -> Iterator[str]:
    if record.is_preview:
        yield f"Only a region of {' × '.join(map(str, words.shape))} pixels was analysed."
    if len(record.frames) > 1:
        yield f"Each of {len(record.frames)} frames was processed separately."
    if record.tile:
        yield f"It was processed in overlapping tiles of {words.length(record.tile)}."


def _blur(job: Job, record: Record, words: Wording) -> Iterator[str]:
    recipe, operator = job.recipe, job.operators[0]
    if job.is_sharp:
        yield "No blur was assumed."
    elif recipe.choice.needs_estimate and not any(job.estimated_blur.sigmas):
        yield "The blur was estimated from the image, and none was found."
    elif recipe.choice.has_sigma:
        origin = ", as estimated from the image" * recipe.choice.needs_estimate
        sigma = words.widths(operator.blur_width(job.image_shape))
        yield f"The blur was modelled as a Gaussian with σ = {sigma}{origin}."
    elif record.optics:
        values = {name: dict.fromkeys(number(each[name]) for each in record.optics if name in each) for name in _OPTICS}
        guessed = recipe.choice.guesses(job.setup)
        stated = [
            _OPTICS[name].format(listed(own)) + " assumed" * (name in guessed) for name, own in values.items() if own
        ]
        stated += _changed_settings(job, "specimen_index", "specimen_depth")
        yield (
            f"The blur was modelled by a theoretical {recipe.operator} point spread function "
            f"(Gibson and Lanni 1992; {', '.join(stated)})."
        )
    elif recipe.choice.needs_beads:
        yield "The blur was modelled by a measured point spread function."
    elif recipe.operator == "motion":
        motion = dict(recipe)
        length, angle = words.length(motion["motion_length"]), number(motion["motion_angle"])
        yield f"The blur was modelled as a straight motion over {length} at {angle}°."
    elif recipe.operator == "radon":
        yield f"The data was modelled as parallel projections under {job.stack.shape[0]} angles."
    else:
        stated = _changed_settings(job, *type(recipe.choice).model_fields)
        yield f"The image formation was modelled by the operator {', '.join([recipe.choice.title, *stated])}."


def _changed_settings(job: Job, *names: str) -> list[str]:
    """Return those of the named settings that differ from their defaults, each with its title."""
    changed = job.recipe.model_dump(include=set(names), exclude_defaults=True)
    return [f"{job.recipe.setting(name).title.lower()} {value}" for name, value in changed.items()]


def _energy(job: Job, record: Record, words: Wording) -> Iterator[str]:
    recipe = job.recipe
    what = listed(map(words.channel, job.stack.channels)) + " jointly" * (len(job.stack.channels) > 1)
    scale = "intensities in the units of the data"
    if recipe.normalize:
        ranges = np.array(record.ranges).transpose(1, 2, 0)
        scale = f"the intensities {listed(f'[{span(low)}, {span(high)}]' for low, high in ranges)} scaled to [0, 1]"
    yield (
        f"The Potts energy ‖Au − f‖² + γ‖∇u‖₀ (Kiefer et al. 2018) was minimised for {what}, with γ = "
        f"{span(record.gamma)}{' (chosen automatically)' * (recipe.gamma is None)} and {scale}."
    )
    kinds = dict.fromkeys(kind for each in record.settings for kind in np.atleast_1d(each.get("noise") or []).tolist())
    if kinds:
        yield f"The data term assumed {listed(_NOISE[kind] for kind in kinds)}."
    if recipe.background == "smooth":
        yield "A smooth background was fitted and subtracted."
    if recipe.saturation is not None:
        yield f"Values from {number(recipe.saturation)} up counted as saturated."
    if job.mask is not None:
        yield "Pixels outside a mask were ignored."


def _solver(job: Job, record: Record) -> str:
    used = record.settings[0] if record.settings else {}  # the records of earlier releases lack these
    refinement = "a local refinement of the segments" if used.get("refine") else None
    named = _STARTS.get(used.get("init", "")), _METHODS.get(used.get("method", "")), refinement
    stages = dict.fromkeys(filter(None, named))
    tuned = _changed_settings(job, *SolverSettings.model_fields.keys() - _IN_OWN_WORDS)
    settings = ", ".join([f"preset “{job.recipe.preset}”", *tuned])
    if not stages:
        return f"The solver had the {settings}."
    return f"The solver ({settings}) ran {', then '.join(stages)}."


def _labels(job: Job, record: Record, words: Wording) -> Iterator[str]:
    recipe = job.recipe
    if not recipe.has_labels:
        return
    if any(record.iterates):
        yield "The run was stopped early, and its segments were measured."
    elif job.finds_classes:
        yield from _classes(job, record)
    elif recipe.output == "objects":
        yield from _objects(job, record, words)
        yield from _related(job, record, words)
    else:
        yield "Each segment of the result was measured."
    if recipe.is_tracked and len(record.frames) > 1:
        limit = (
            words.length(recipe.track_distance) if recipe.track_distance else f"{number(MAX_STEP)} typical diameters"
        )
        yield f"The objects were tracked by linear assignment (Jaqaman et al. 2008), with steps of at most {limit}."
    if job.is_local:
        yield "Intensities were measured in the raw image, and the restored means in the minimiser u."


def _classes(job: Job, record: Record) -> Iterator[str]:
    levels = Levels.recorded(record.objects[0]) if record.objects else None
    if levels is not None:
        pairs = zip(levels.classes.tolist(), levels.values.tolist(), strict=True)
        each_level = (f"{'/'.join(map(number, values))} ({job.recipe.class_name(own)})" for own, values in pairs)
        origin = "set beforehand" if job.recipe.class_levels else "found by k-medoids"
        yield f"The segments were classified by the intensity levels {listed(each_level)}, which were {origin}."


def _objects(job: Job, record: Record, words: Wording) -> Iterator[str]:
    recipe = job.recipe
    if recipe.takes_objects:
        yield f"The objects were taken from labels that had been made elsewhere ({PurePath(recipe.labels or '').name})."
        return
    if job.has_no_nuclei:
        yield f"Cells were found by a watershed on the membrane stain in {words.channel(recipe.cell_channel)}."
        return
    found = [each for each in record.objects if "diameter" in each]
    stated = []
    if diameters := [each["diameter"] for each in found] or list(filter(None, [recipe.diameter])):
        stated.append(f"{'a typical' if recipe.diameter else 'an estimated'} diameter of {words.length(*diameters)}")
    if found:
        stated.append(f"an elongation of {span(each['elongation'] for each in found)}")
    stated += [f"a sensitivity of {number(recipe.sensitivity)}", f"a splitting of {number(recipe.splitting)}"]
    polarities = sorted({each["polarity"] for each in found} or {recipe.polarity} - {"auto"})
    objects = f"{' or '.join(polarities)} objects".strip().capitalize()
    where = ("" if job.is_sharp else "a restoration of ") + words.channel(recipe.channel)
    yield (
        f"{objects} were found in {where} by local thresholding, a watershed and the merging and scoring of its "
        f"fragments, with {listed(stated)}."
    )
    if recipe.rim and any(recipe.rim):
        direction, rim = ("inwards", np.abs(recipe.rim).tolist()) if max(recipe.rim) <= 0 else ("outwards", recipe.rim)
        yield f"Their outlines were moved {direction} by {words.widths(rim)}."
    dropped = [f"smaller than {words.size(recipe.min_size)}"] if recipe.min_size else []
    dropped += [f"larger than {words.size(recipe.max_size)}"] if recipe.max_size else []
    dropped += [] if recipe.keep_border else ["at the border of the image"]
    if dropped:
        yield f"Objects {' or '.join(dropped)} were excluded."


def _related(job: Job, record: Record, words: Wording) -> Iterator[str]:
    recipe = job.recipe
    if "cells" in job.related and recipe.cell_channel is None:
        yield f"A ring of {words.length(recipe.cell_distance or 0)} round each object stood for its cytoplasm."
    elif "cells" in job.related:
        limits = [f"a sensitivity of {number(recipe.cell_sensitivity)}"] * (recipe.cell_stain == "cytoplasm")
        limits += [f"a reach of {words.length(recipe.cell_distance)}"] if recipe.cell_distance else []
        yield (
            f"Cells were grown from these nuclei along the {recipe.cell_stain} stain in "
            f"{words.channel(recipe.cell_channel)} (Jones et al. 2005){f', with {listed(limits)}' if limits else ''}."
        )
    if "spots" in job.related:
        thresholds = [each["spot_threshold"] for each in record.objects if "spot_threshold" in each]
        above = f", above a threshold of {span(thresholds)}" if thresholds else ""
        yield (
            f"Spots with a diameter of {words.length(recipe.spot_diameter)} were detected in "
            f"{words.channel(recipe.spot_channel)} by a Laplacian of a Gaussian (Lindeberg 1998){above}."
        )


def _by_hand(job: Job, record: Record, shape: Shape) -> Iterator[str]:
    if not job.recipe.has_labels:
        return
    if not record.is_corrected:
        yield "Nothing was corrected by hand."
        return
    edits = [Corrections.from_text(text, shape) for text in record.corrections if text]
    done = []
    if edits and job.finds_classes:
        done.append(f"{counted(sum(int(each.is_edited.sum()) for each in edits), 'pixels')} reclassified")
    elif edits:
        drawn = sum(int(np.count_nonzero(np.unique(each.edited_labels))) for each in edits)
        removed = sum(each.removed_count for each in edits)
        done += [f"{counted(drawn, 'objects')} added or changed"] * (drawn > 0)
        done += [f"{counted(removed, 'regions')} removed"] * (removed > 0)
    if record.links:
        done.append(f"{counted(len(record.links), 'links')} of tracks joined or cut")
    yield f"The result was corrected by hand{f' ({listed(done)})' if done else ''}."


def _picture(job: Job) -> Iterator[str]:
    method = "total variation"
    if job.is_local and not job.is_sharp:
        method = "Richardson–Lucy deconvolution (Richardson 1972; Lucy 1974) and total variation"
    yield f"The picture for display was made by {method}, with a smoothness of {number(job.recipe.smoothness)}."
