"""Object F1 on nuclei as six laboratories imaged them, beside a watershed that is told the objects' true size."""

import numpy as np
from baselines import tuned_watershed
from common import f1, heading, labelled_images, options, row

import napari_potts as potts

#: What a user would know about each set.
FACTS = {
    "tumour": {},
    "large": {},
    "embryo": {"spacing": (1.75, 0.8, 0.8)},
    "ovule": {"spacing": (0.284, 0.127, 0.127)},
    "stained": {"channel_axis": -1},
    "defocused": {},
}

given = options(__doc__, needs_data=True)
heading("set", "images", "F1 at IoU 0.5", "watershed", "F1 at IoU 0.75", "watershed", "worst image against it")
for name, facts in FACTS.items():
    scores = []
    for image, truth in labelled_images(given.data / "laboratories" / name):
        operator = potts.GaussianBlur(potts.estimate_blur(image)) if name == "defocused" else None
        is_stained = "channel_axis" in facts
        result = potts.solve(image, operator=operator, **facts)
        ours = potts.find_objects(result, polarity="dark" if is_stained else "bright")
        peer = tuned_watershed(-image.mean(axis=-1) if is_stained else image, truth, facts.get("spacing"))
        scores.append([f1(truth, labels, level) for level in (0.5, 0.75) for labels in (ours, peer)])
    worst = min(score[0] - score[1] for score in scores)
    row(name, len(scores), *(f"{score:.2f}" for score in np.mean(scores, axis=0)), f"{worst:+.2f}")
