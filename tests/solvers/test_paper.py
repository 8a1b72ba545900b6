"""The algorithms against the paper's formulae, written out with dense matrices."""

import numpy as np
import pytest
from helpers import WEIGHTS, blur, dense, discs, energy, jumps, lines, noisy, optimal_line

import napari_potts as potts
from napari_potts.model.coupling import make_coupling
from napari_potts.model.lattice import Lattice
from napari_potts.problem.forward_model import ForwardModel
from napari_potts.problem.quadratic import QuadraticProblem
from napari_potts.solvers.penalty import penalty_method
from napari_potts.solvers.presets import Plan
from napari_potts.solvers.relaxed import relaxed_method
from napari_potts.solvers.surrogate import Splitting, procedure_1

SHAPE, GAMMA = (7, 8), 0.02
A = dense(lambda x: blur(x, 1), SHAPE)
F = noisy(blur(np.pad(np.ones((3, 4)), 2), 1), 0.05)
CHAIN = np.diag([1, 0.5, 2], 1)


def splitting(coupling):
    model = ForwardModel(Lattice(SHAPE), [potts.GaussianBlur(1)], F.dtype)
    problem = QuadraticProblem(model, F[None], None, np.array([[-np.inf, np.inf]]), GAMMA)
    return Splitting(problem, make_coupling(coupling, 4), problem.backprojection)


def papers_step(u, c, rho, lipschitz):
    new = np.empty_like(u)
    for s, (step, weight) in enumerate(WEIGHTS.items()):
        h = u[s] + (A.T @ (F.ravel() - A @ u[s].ravel())).reshape(SHAPE) / (4 * lipschitz**2)
        h -= sum(rho * c[s, other] * (u[s] - u[other]) for other in range(4)) / lipschitz**2
        for line in lines(SHAPE, step):
            new[s][line] = optimal_line(h[line][:, None], GAMMA * weight / lipschitz**2)[1][:, 0]
    return new


def relaxed_energy(u, c, rho):
    total = sum(((A @ part.ravel() - F.ravel()) ** 2).sum() / 4 for part in u)
    total += GAMMA * sum(jumps(part, dict([pair])) for part, pair in zip(u, WEIGHTS.items(), strict=True))
    return total + rho * sum(c[s, t] * ((u[s] - u[t]) ** 2).sum() for s in range(4) for t in range(s))


@pytest.mark.parametrize(("coupling", "stiffness"), [("full", 4), ("cyclic", 4), (CHAIN, 5)])
def test_each_step_equals_the_formula(coupling, stiffness):
    state = splitting(coupling)
    for n in range(3):
        lipschitz = np.sqrt(1 / 4 + stiffness * 0.2) * (0.6 + (1 - (n + 1) ** -0.5) * 0.4)
        expected = papers_step(state.copies[:, 0], state.coupling.matrix, 0.2, lipschitz)
        state.advance(0.2, n, 0.6)
        np.testing.assert_allclose(state.copies[:, 0], expected, atol=1e-5)


def test_the_inner_loop_ends_by_both_of_the_papers_conditions():
    state, c = splitting("full"), 1 - np.eye(4)
    u, expected, rho = state.copies[:, 0].copy(), [], 0.5
    while len(expected) < 40:
        lipschitz = np.sqrt(1 / 4 + 4 * rho)
        u, before = papers_step(u, c, rho, lipschitz), u
        expected.append(rho)
        is_near = max(np.linalg.norm(a - b) for a in u for b in u) <= 2 / 4 * np.linalg.norm(F) / rho
        if is_near and max(map(np.linalg.norm, u - before)) <= 1 / (8 * rho) / lipschitz:
            rho *= 2
    steps = penalty_method(state, Plan(rho0=0.5, tau=2, eta=8, max_inner_steps=None, tol=1e-12), 40)
    assert [step.penalty for step in steps] == expected
    assert 3 < len(set(expected)) < 30


@pytest.mark.parametrize("coupling", ["full", "cyclic", CHAIN])
@pytest.mark.parametrize("rho", [0.001, 0.3, 20])
def test_with_full_steps_the_relaxed_energy_never_rises(coupling, rho):
    state, energies = splitting(coupling), []
    for n in range(25):
        state.advance(rho, n, 1)
        energies.append(relaxed_energy(state.copies[:, 0], state.coupling.matrix, rho))
    assert np.diff(energies).max() < 1e-12


@pytest.mark.parametrize(
    ("coupling", "directions"), [*((name, s) for name in ("full", "cyclic") for s in (1, 2, 3, 4, 8, 13)), (CHAIN, 4)]
)
def test_lipschitz_constant_bounds_the_norm_of_b(coupling, directions):
    made, rho, small = make_coupling(coupling, directions), 0.7, dense(lambda x: blur(x, 1), (2, 3))
    ties = [np.sqrt(rho * made.matrix[s, t]) * (np.eye(directions)[s] - np.eye(directions)[t]) for s, t in made.pairs]
    b = np.vstack(
        [np.kron(np.eye(directions), small) / np.sqrt(directions), *(np.kron(tie, np.eye(6)) for tie in ties)]
    )
    assert 1 < made.lipschitz(rho) / np.linalg.norm(b, 2) < (1.001 if isinstance(coupling, str) else 1.2)


def test_two_directions_in_a_ring_are_one_pair():
    np.testing.assert_array_equal(make_coupling("cyclic", 2).matrix, [[0, 1], [1, 0]])


@pytest.mark.parametrize("coupling", ["full", "cyclic", CHAIN])
@pytest.mark.parametrize("epsilon", [3, 0.3])
def test_algorithm_1_keeps_its_tolerance(coupling, epsilon):
    state = splitting(coupling)
    assert len(list(relaxed_method(state, Plan(epsilon=epsilon, tol=1e-5), 20_000))) < 20_000
    u, c = state.copies, state.coupling.matrix
    assert 0 < sum(c[s, t] * ((u[s] - u[t]) ** 2).sum() for s, t in state.coupling.pairs) <= epsilon**2


def test_procedure_1_joins_along_each_copys_own_direction():
    state = splitting("full")
    state.copies[...] = np.random.default_rng(0).random(state.copies.shape)
    state.copies[0, 0, 0, :3], state.copies[2, 0, [0, 1], [2, 3]], state.copies[1, 0, 5, :] = 7, 8, 9
    state.mean = state.copies.mean(axis=0)
    partition, values = procedure_1(state)
    assert np.flatnonzero(partition.labels == 0).tolist() == [0, 1, 2, 11]
    assert partition.count == 7 * 8 - 3
    assert values[0, 0] == pytest.approx(state.copies.reshape(4, -1)[:, [0, 1, 2, 11]].mean())


def test_the_paper_preset_follows_the_published_schedule_to_a_low_energy():
    truth = discs(64)[0]
    data = noisy(blur(truth, 2), 0.05)
    result = potts.solve(data, 0.02, operator=potts.GaussianBlur(2), preset="paper", normalize=False)
    penalties = np.unique([record.penalty for record in result.history[1:-1]])
    np.testing.assert_allclose(penalties, 1e-3 * 1.05 ** np.arange(len(penalties)))
    assert {record.stage for record in result.history} == {"start", "penalty", "done"}
    assert result.converged
    assert result.history[-2].disagreement < 1e-6
    assert result.energy < 1.15 * energy(truth, data, 0.02, lambda x: blur(x, 2))


def test_steps_that_are_too_long_give_an_error():
    with pytest.raises(potts.DivergenceError, match="step_relaxation"):
        potts.solve(noisy(discs(32)[0]), 0.01, preset="paper", step_relaxation=0.05, max_inner_steps=1)
