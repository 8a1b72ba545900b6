"""Tests runs that start from an earlier result."""

import gc
import weakref

import numpy as np
import pytest
from helpers import blur, discs, noisy
from skimage import data as photographs

import napari_potts as potts
from napari_potts import api

TRUTH, _ = discs()
DATA = noisy(blur(TRUTH, 2))
BLUR = potts.GaussianBlur(2)


@pytest.fixture
def estimations(monkeypatch):
    calls, estimate = [], api.estimate
    monkeypatch.setattr(api, "estimate", lambda *arguments: calls.append(1) or estimate(*arguments))
    return calls


def test_an_earlier_result_is_the_start():
    flat = potts.solve(DATA, 100, operator=BLUR)
    good = potts.solve(DATA, 0.01, operator=BLUR)
    for start in (flat, good):
        first = next(potts.iterate(DATA, 0.01, operator=BLUR, init=start, preset="algorithm2"))
        assert np.abs(first.image - start.image).mean() < 1e-3
    assert np.abs(flat.image - good.image).mean() > 0.1


@pytest.mark.parametrize("factor", [0.5, 2])
def test_another_gamma_reuses_the_estimates_and_only_refines(factor, estimations):
    first = potts.solve(DATA, operator=BLUR)
    warm = potts.solve(DATA.copy(), factor * first.gamma, operator=potts.GaussianBlur(2), init=first, preset="fast")
    assert (len(estimations), warm.iterations, warm.gamma) == (1, 0, factor * first.gamma)
    cold = potts.solve(DATA, factor * first.gamma, operator=BLUR, preset="fast")
    assert warm.energy_of(cold.image) == pytest.approx(cold.energy)
    assert warm.energy < 1.01 * cold.energy
    np.testing.assert_array_equal(potts.solve(DATA, operator=BLUR, **warm.settings).image, warm.image)


def test_a_much_lower_gamma_brings_in_the_detail_of_a_sharp_image():
    image = photographs.camera()[64:192, 192:320]
    first = potts.solve(image)
    warm, cold = (potts.solve(image, first.gamma / 4, preset="fast", init=start) for start in (first, None))
    assert warm.energy < 1.03 * cold.energy
    assert warm.iterations < cold.iterations / 2


@pytest.mark.parametrize(
    "change",
    [
        {"data": 2 * DATA},
        {"operator": potts.GaussianBlur(1.5)},
        {"weights": np.indices(DATA.shape)[0] > 9},
        {"spacing": (2, 1)},
        {"neighbourhood": "axes"},
        {"normalize": False},
        {"bounds": (0.2, None)},
        {"noise": "impulse"},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_start_from_another_problem_leaves_the_energy_as_asked(change):
    first = potts.solve(DATA, operator=BLUR, preset="fast")
    arguments = {"data": DATA, "gamma": 0.02, "operator": BLUR, "preset": "fast"} | change
    warm, cold = potts.solve(**arguments, init=first), potts.solve(**arguments)
    assert warm.energy_of(TRUTH) == cold.energy_of(TRUTH) != first.energy_of(TRUTH)
    assert warm.settings["bounds"] == cold.settings["bounds"]
    assert warm.iterations > 0


def test_an_array_that_is_filled_anew_is_another_problem():
    buffer = DATA.copy()
    first = potts.solve(buffer, operator=BLUR, preset="fast")
    buffer[...] = 10 * np.roll(DATA, 16, axis=0)
    warm, cold = (potts.solve(buffer, 0.01, operator=BLUR, preset="fast", init=start) for start in (first, None))
    assert warm.settings["normalize"] == cold.settings["normalize"]


def test_a_start_with_its_own_gamma_leaves_the_automatic_one_to_be_chosen():
    first = potts.solve(DATA, 1.0, operator=BLUR, preset="fast")
    assert potts.solve(DATA, operator=BLUR, init=first).gamma == potts.solve(DATA, operator=BLUR).gamma


def test_a_row_of_warm_starts_lets_go_of_the_earlier_results():
    result = potts.solve(DATA, operator=BLUR, preset="fast")
    first = weakref.ref(result._solution)
    for gamma in (0.02, 0.03):
        result = potts.solve(DATA, gamma, operator=BLUR, init=result, preset="fast")
    gc.collect()
    assert first() is None
