"""Score object F1 on every outlined set, optionally with weights fitted without that set, or with each rule off."""

from concurrent.futures import ProcessPoolExecutor
from contextlib import nullcontext
from multiprocessing import get_context
from unittest.mock import patch

import numpy as np
from baselines import tuned_watershed
from common import f1, heading, options, row
from fit_objects import fit, make_examples, solved_cases
from object_sets import all_cases

from napari_potts.model.settings import ObjectSettings
from napari_potts.objects import candidates, filters, finishing, foreground, watershed
from napari_potts.objects.agglomeration import PairFeatures
from napari_potts.objects.candidates import ObjectFeatures
from napari_potts.objects.finder import FinderState
from napari_potts.objects.given_labels import median_size
from napari_potts.objects.scale_selection import select_scale

LEVELS = 0.5, 0.75
ABLATION_IMAGES = 6  # images of each set; with all images, the ablation takes an hour
WRONG_SCALE_GAIN = 0.2  # if the true diameter raises an image's F1 by this much, scale selection has failed

#: For each rule, the change that switches it off.
RULES = {
    "ignoring spots": (foreground, "SPOT_RADIUS", 0),
    "the noise threshold": (foreground, "NOISE_THRESHOLD", 0),
    "filling holes": (foreground, "MAX_HOLE_WIDTH", 0),
    "dilating the background": (foreground, "BACKGROUND_DILATION", 0),
    "slopes up to the edge": (foreground, "opened_to_the_edge", filters.opened),
    "smoothing by the noise": (foreground, "WANTED_SNR", 0),
    "no peak across background": (foreground, "_component_maxima", lambda *_: np.inf),
    "the minimum sharpness": (candidates, "MIN_SHARPNESS", -np.inf),
    "dark lines in the watershed": (watershed, "LINE_WEIGHT", 0),
    "light from beyond the edge": (candidates, "MIN_BORDER_DISTANCE", 0),
    "the outlines of flat segments": (finishing, "snapped", lambda objects, *_: objects),
    "one piece for each object": (finishing, "largest_components", lambda objects, _: objects),
}


def score(number, weights, is_told):
    """Return one image's F1 at each IoU level, and whether it gave a warning. `is_told` gives size and polarity."""
    case, image, segments = solved[number]
    settings = ObjectSettings(polarity="auto")
    if is_told and case.truth.any():
        diameter = 2 * median_size(case.truth, image).radius / image.spacing[-1]
        settings = ObjectSettings(polarity="dark" if case.is_dark else "bright", diameter=diameter)
    with patch.object(candidates, "WEIGHTS", weights):
        typical = select_scale([image], settings)
        labels = FinderState(image, typical).outline(settings, segments)
    if not case.truth.any():
        return float(not labels.any()), float(not labels.any()), False
    return *(f1(case.truth, labels, level) for level in LEVELS), bool(typical and typical.warnings)


def parallel_map(function, *arguments):
    """Return the results of `map`, computed in forked processes that inherit the images and the mock patches."""
    with ProcessPoolExecutor(mp_context=get_context("fork")) as pool:
        return list(pool.map(function, *arguments))


def fit_without(source, feature):
    return fit([example for example in examples if example.source != source], feature)


def fitted_weights(feature=None):
    """Return for each image the weights fitted on all other sources, or on all sources without --leave-out."""
    sources = [case.source if given.leave_out else None for case, *_ in solved]
    distinct = list(dict.fromkeys(sources))
    weights = dict(zip(distinct, parallel_map(fit_without, distinct, [feature] * len(distinct)), strict=True))
    return [weights[source] for source in sources]


def by_set(scores):
    names = np.array([case.name for case, *_ in solved])
    return {name: np.array(scores)[names == name] for name in dict.fromkeys(names.tolist())}


def all_scores(weights, is_told):
    return by_set(parallel_map(score, range(len(solved)), weights, [is_told] * len(solved)))


def watershed_score(case):
    if not case.truth.any():
        return np.nan, np.nan
    image = case.image.mean(axis=-1) if "channel_axis" in case.facts else case.image
    labels = tuned_watershed(-1.0 * image if case.is_dark else image, case.truth, case.facts.get("spacing"))
    return [f1(case.truth, labels, level) for level in LEVELS]


def print_scores():
    weights = fitted_weights()
    automatic, told = all_scores(weights, False), all_scores(weights, True)
    peer = by_set([watershed_score(case) for case in all_cases(given.data)])
    heading("set", "images", "F1 at IoU 0.5", "watershed", "at 0.75", "watershed", "worst image", "misread", "warned")
    for name, scores in automatic.items():
        means = np.column_stack([scores[:, :2].mean(axis=0), peer[name].mean(axis=0)]).ravel()
        failures = np.count_nonzero(told[name][:, 0] - scores[:, 0] > WRONG_SCALE_GAIN)
        row(name, len(scores), *(f"{x:.2f}" for x in (*means, scores[:, 0].min())), failures, int(scores[:, 2].sum()))


def print_ablation():
    """Print the change in F1 without each feature or rule, after refitting. Giving the true size saves most time."""
    global examples
    features = [f"pairs.{name}" for name in PairFeatures._fields[1:]]
    features += [f"objects.{name}" for name in ObjectFeatures._fields[1:]]
    heading("without", "change of the mean F1 at IoU 0.5", "at 0.75", "the set that loses most at 0.5")
    complete, usual = None, examples
    for name in [None, *features, *RULES]:
        with patch.object(*RULES[name]) if name in RULES else nullcontext():
            examples = make_examples(solved) if name in RULES else usual
            scores = all_scores(fitted_weights(name), True)
        means = np.array([each[:, :2].mean(axis=0) for each in scores.values()])
        if complete is None:
            complete = means
            continue
        changes = means - complete
        worst = changes[:, 0].argmin()
        row(name, *(f"{x:+.3f}" for x in changes.mean(axis=0)), f"{list(scores)[worst]}, {changes[worst, 0]:+.2f}")


if __name__ == "__main__":
    switches = {"--leave-out": "fit the weights without the set that is scored", "--ablate": "switch off each rule"}
    given = options(__doc__, needs_data=True, switches=switches)
    solved = solved_cases(given.data, given.out)
    if given.ablate:
        names = [case.name for case, *_ in solved]
        solved = [each for k, each in enumerate(solved) if names[:k].count(names[k]) < ABLATION_IMAGES]
        # Every second source is left out at once, so that two fits do for all.
        sources = list(dict.fromkeys(case.source for case, *_ in solved))
        solved = [(case._replace(source=str(sources.index(case.source) % 2)), *rest) for case, *rest in solved]
    examples = make_examples(solved)
    print_ablation() if given.ablate else print_scores()
