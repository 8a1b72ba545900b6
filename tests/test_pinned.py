"""Results on a grid of presets, operators and noise models, so that a change of structure cannot move them unseen.

After a change that is meant to move them, write pinned.json again by running this file.
"""

import json
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from helpers import ball, discs, noisy

import napari_potts as potts

PINNED = Path(__file__).with_name("pinned.json")
PLANE, VOLUME = discs(40, 20, 6)[0], 0.1 + ball((16, 20, 22), (8, 10, 11), 5)
Z, Y, X = np.ogrid[-15:16, -9:10, -9:10]
CONE = np.exp(-(Y**2 + X**2) / (2 + Z**2 / 2)) / (2 + Z**2 / 2)
OPERATORS = {
    "identity": (PLANE, potts.Identity()),
    "gaussian": (PLANE, potts.GaussianBlur(2)),
    "motion": (PLANE, potts.MotionBlur(7, 30)),
    "unknown border": (PLANE, potts.GaussianBlur(2, border="unknown")),
    "radon": (PLANE * ball((40, 40), (20, 20), 19), potts.Radon(np.arange(0, 180, 10), 40)),
    "volume": (VOLUME, potts.GaussianBlur(1.5)),
    "widefield": (VOLUME - 0.1, potts.Convolution(CONE / CONE.sum(), prepare=False, border="empty")),
    "signal": (PLANE[10], potts.Identity()),
}
NOISES = "shot", "impulse", "saturated", "background"
CASES = [
    *(
        f"{name}, gaussian, {preset}"
        for name, preset in product(OPERATORS, ["fast", "balanced", "algorithm2", "paper"])
    ),
    *(f"{name}, gaussian, best" for name in ("identity", "gaussian")),
    *(f"{name}, {noise}, balanced" for name, noise in product(["identity", "gaussian", "volume"], NOISES)),
]


def arguments(case):
    name, noise, preset = case.split(", ")
    truth, operator = OPERATORS[name]
    clean, rng = operator.forward(truth), np.random.default_rng(1)
    data, more = noisy(clean, 0.03 * np.ptp(clean)), {"max_iterations": 40} if preset == "paper" else {}
    if noise == "shot":
        data = rng.poisson(20 * clean)
    elif noise == "impulse":
        data += 3 * (rng.random(data.shape) < 0.01)
    elif noise == "saturated":
        data, more = np.minimum(data, 0.6), {"saturation": 0.6}
    elif noise == "background":
        data, more = data + np.linspace(0, 0.5, data.shape[-1]), {"background": "smooth"}
    return {"data": data, "operator": operator, "preset": preset, **more}


def summary(result):
    stages = list(dict.fromkeys(record.stage for record in result.history))
    return {"gamma": result.gamma, "stages": " ".join(stages), "energy": float(f"{result.energy:.5g}")}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_a_result_is_as_pinned(case):
    pinned = json.loads(PINNED.read_text())[case]
    # Another processor rounds otherwise, and can so end in a neighbouring minimum.
    assert summary(potts.solve(**arguments(case))) == pinned | {"energy": pytest.approx(pinned["energy"], rel=0.005)}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    lines = [f"  {json.dumps(case)}: {json.dumps(summary(potts.solve(**arguments(case))))}" for case in CASES]
    PINNED.write_text("{\n" + ",\n".join(lines) + "\n}\n")
