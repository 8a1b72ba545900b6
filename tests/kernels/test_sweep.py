from itertools import product

import numpy as np
import pytest
from helpers import lines, optimal_line

from napari_potts.model.lattice import Lattice


def sweep(image, gamma, name="diagonal"):
    lattice = Lattice(image.shape[1:], name)
    fields = np.zeros((len(lattice.steps), *image.shape), image.dtype)
    bounds = np.tile([-np.inf, np.inf], (len(image), 1))
    return lattice, fields, lattice.solve_lines(fields, 0, image, np.full(len(fields), gamma), bounds)


def line_energy(solution, line, gamma):
    return ((solution - line) ** 2).sum() + gamma * np.diff(solution, axis=0).any(axis=1).sum()


def all_partitions(line, gamma):
    for cuts in product((False, True), repeat=len(line) - 1):
        parts = np.split(line, np.flatnonzero(cuts) + 1)
        yield sum(((part - part.mean(axis=0)) ** 2).sum() for part in parts) + gamma * sum(cuts)


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize("length", [1, 2, 5, 9])
@pytest.mark.parametrize("offset", [0, 1e8])
def test_equals_brute_force_with_ties_and_offsets(channels, length, offset):
    rng = np.random.default_rng(length)
    for gamma in (0, 0.5, 1, 2, 50):
        line = rng.integers(0, 3, (length, channels)).astype(float)
        solution = sweep(np.ascontiguousarray(line.T) + offset, gamma)[1][0].T - offset
        assert line_energy(solution, line, gamma) == pytest.approx(min(all_partitions(line, gamma)), abs=1e-6)


@pytest.mark.parametrize("channels", [1, 2])
@pytest.mark.parametrize("kind", ["noise", "ramp", "walk", "flat"])
def test_pruning_loses_nothing_on_long_lines(kind, channels):
    noise = np.random.default_rng(1).normal(size=(150, channels))
    line = {
        "noise": noise,
        "ramp": noise / 50 + np.arange(150)[:, None] / 20,
        "walk": noise.cumsum(0),
        "flat": 0 * noise,
    }[kind]
    for gamma in (1, 6, 40):
        solution = sweep(np.ascontiguousarray(line.T), gamma)[1][0].T
        assert line_energy(solution, line, gamma) == pytest.approx(optimal_line(line, gamma)[0])


@pytest.mark.parametrize(
    ("shape", "name"),
    [
        ((7, 70), "knight"),
        ((19, 2), "knight"),
        ((2, 3), "knight"),
        ((17, 17), "diagonal"),
        ((3, 4, 18), "diagonal"),
        ((2, 3, 2, 3), "axes"),
    ],
)
def test_every_line_of_every_direction_is_optimal(shape, name):
    image = np.random.default_rng(2).normal(size=(2, *shape)).astype(np.float32)
    lattice, fields, reported = sweep(image, 3, name)
    counted = 0
    for step, weight, field in zip(lattice.steps, lattice.weights, fields, strict=True):
        for line in lines(shape, step):
            data, solution = image[(slice(None), *line)].T.astype(float), field[(slice(None), *line)].T
            assert line_energy(solution, data, 3) == pytest.approx(optimal_line(data, 3)[0], abs=1e-4)
            counted += weight * np.diff(solution, axis=0).any(axis=1).sum()
    assert reported == pytest.approx(counted)


def test_nan_and_infinity_spoil_only_their_own_lines():
    image = np.ones((1, 40, 40), np.float32)
    image[0, 3, 5], image[0, 20, 20] = np.nan, np.inf
    assert (np.delete(sweep(image, 1)[1][0, 0], [3, 20], axis=0) == 1).all()


@pytest.mark.parametrize("channels", [1, 3])
@pytest.mark.parametrize(("beam", "slack"), [(6, 0.02), (121, 1e-9)])
def test_a_beam_search_is_near_the_optimum_and_with_room_for_all_candidates_at_it(channels, beam, slack):
    rng, lattice = np.random.default_rng(channels), Lattice((5, 120), "axes")
    image = rng.normal(np.repeat(rng.normal(size=(channels, 5, 8)), 15, axis=2), 0.3)
    fields = np.zeros((2, *image.shape))
    lattice.solve_lines(fields, 0, image, np.ones(2), np.tile([-np.inf, np.inf], (channels, 1)), beam=beam)
    for solution, line in zip(fields[0].transpose(1, 2, 0), image.transpose(1, 2, 0), strict=True):
        assert -1e-9 <= line_energy(solution, line, 1) / optimal_line(line, 1)[0] - 1 <= slack
