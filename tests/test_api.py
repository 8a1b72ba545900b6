import inspect
import pickle
import re

import numpy as np
import pytest
from helpers import ball, blur, discs, energy, f1, noisy, optimal_line
from scipy import sparse
from scipy.sparse.linalg import LinearOperator
from skimage import measure

import napari_potts as potts
from napari_potts.model.settings import SolverSettings

TRUTH, LABELS = discs()
DATA = noisy(blur(TRUTH, 2))
BLUR = potts.GaussianBlur(2)


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
@pytest.mark.parametrize("sigma", [0, 2])
def test_presets_beat_the_true_image_and_report_equation_2(preset, sigma):
    data = 1000 + 50 * noisy(blur(TRUTH, sigma), 0.08)
    result = potts.solve(data, 100, operator=BLUR if sigma else None, preset=preset, normalize=False)
    assert result.energy == pytest.approx(energy(result.image, data, 100, lambda x: blur(x, sigma)), rel=1e-10)
    assert result.energy < 1.001 * energy(1000 + 50 * TRUTH, data, 100, lambda x: blur(x, sigma))
    np.testing.assert_array_equal(result.labels, measure.label(np.unique(result.image, return_inverse=True)[1] + 1))
    assert result.converged == (preset != "fast")
    assert result.iterations == sum(record.stage in ("admm", "penalty") for record in result.history)


@pytest.mark.parametrize(
    "options",
    [
        {"neighbourhood": "axes", "coupling": "cyclic"},
        {"neighbourhood": "knight"},
        {"method": "admm"},
        {"method": "relaxed", "max_iterations": 300},
        {"coupling": np.diag([1, 1, 1], 1)},
        {"step_relaxation": 0.5, "tol": 0.01},
        *(
            {"init": init, "rho0": 0.005, "tau": 1.1, "max_inner_steps": 3}
            for init in ("zero", "adjoint", "landweber", "cg")
        ),
        {"init": TRUTH},
        {"noise": "shot"},
        {"bounds": (0, None)},
    ],
    ids=lambda options: "-".join(str(value)[:9] for value in options.values()),
)
def test_every_option_leads_to_the_objects(options):
    assert f1(LABELS, potts.find_objects(potts.solve(DATA, operator=BLUR, **options)), 0.75) == 1


def test_the_help_lists_every_argument_and_setting_under_a_short_signature():
    def documented(function):
        return set(re.findall(r"^(\w+) : ", inspect.getdoc(function), re.MULTILINE))

    signature = inspect.signature(potts.solve)
    arguments = set(signature.parameters) - {"settings"}
    assert documented(potts.solve) == arguments | set(SolverSettings.model_fields)
    assert documented(potts.iterate) == arguments
    assert len(str(signature)) < 500


def test_balanced_runs_algorithm_2_with_the_given_schedule():
    result = potts.solve(DATA, operator=BLUR, rho0=0.01, tau=1.5)
    assert [record.penalty for record in result.history if record.stage == "penalty"][:3] == pytest.approx(
        [0.01, 0.015, 0.0225]
    )


def test_states_are_informative_lasting_and_end_in_the_result():
    states = list(potts.iterate(DATA, operator=BLUR))
    first = next(potts.iterate(DATA, operator=BLUR))
    np.testing.assert_array_equal(states[0].image, first.image)
    assert first.labels.max() >= 10
    assert np.corrcoef(first.image.ravel(), TRUTH.ravel())[0, 1] > 0.85
    assert [len(state.history) for state in states] == list(range(1, len(states) + 1))
    assert np.diff([state.progress for state in states]).min() >= 0
    np.testing.assert_array_equal(states[-1].image, potts.solve(DATA, operator=BLUR).image)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(states[-1])).labels, states[-1].labels)


def test_a_run_that_is_cut_short_says_so():
    result = potts.solve(DATA, operator=BLUR, preset="paper", max_iterations=5)
    assert (result.iterations, result.converged) == (5, False)
    assert result.labels.max() >= 10


@pytest.mark.parametrize("preset", ["fast", "balanced", "best", "paper"])
@pytest.mark.parametrize(
    ("shape", "value"), [((9, 11), 0), ((9, 11), 33000), ((1, 1), 3), ((1, 7), -2), ((3, 4, 5), 1)]
)
@pytest.mark.parametrize("operator", [None, BLUR])
def test_a_constant_image_is_one_segment(preset, shape, value, operator):
    result = potts.solve(np.full(shape, value), operator=operator, preset=preset)
    assert (result.labels == 1).all()
    np.testing.assert_allclose(result.image, value)
    assert not potts.find_objects(result).any()


def test_a_signal_is_solved_exactly():
    signal = noisy(np.repeat([0, 1, 0.4, 0.6], 25), 0.2)
    assert potts.solve(signal, 0.2, normalize=False).energy == pytest.approx(optimal_line(signal[:, None], 0.2)[0])
    blurred = potts.solve(noisy(blur(np.repeat([0, 1, 0.4], 50), 3), 0.02), operator=potts.GaussianBlur(3))
    assert np.flatnonzero(np.diff(blurred.labels)).tolist() == [49, 99]


def test_a_clean_image_comes_back_exactly():
    np.testing.assert_allclose(potts.solve(TRUTH).image, TRUTH, rtol=1e-12)
    np.testing.assert_allclose(potts.solve(DATA, 0, normalize=False).image, DATA, atol=1e-6)


@pytest.mark.parametrize(
    "operator", [potts.Convolution(blur(np.pad([[1.0]], 6), 2)), [BLUR, BLUR, potts.GaussianBlur(1)]]
)
def test_channels_share_their_borders(operator):
    colours = np.stack([TRUTH, 300 * (1 - TRUTH), LABELS % 2], axis=-1)
    sigmas = (2, 2, 1) if isinstance(operator, list) else (2, 2, 2)
    data = np.stack(
        [noisy(blur(colours[..., c], s), 0.02 * np.ptp(colours[..., c]), c) for c, s in enumerate(sigmas)], -1
    )
    result = potts.solve(data, operator=operator, channel_axis=-1)
    assert result.image.shape == data.shape
    assert f1(LABELS + 1, result.labels, 0.9) == 1
    assert (np.abs(result.image - colours).mean(axis=(0, 1)) < 0.01 * np.ptp(colours, axis=(0, 1))).all()


def test_a_ball_in_long_voxels_keeps_its_volume():
    spacing = (1.5, 0.5, 0.5)
    truth = ball((17, 41, 43), (8, 20, 21), 6, spacing)
    data = noisy(blur(truth, 1.2 / np.array(spacing)), 0.05)
    result = potts.solve(data, operator=potts.GaussianBlur(1.2, physical=True), spacing=spacing)
    assert result.labels.max() == 2
    assert potts.measure(result)["size"][1] == pytest.approx(4 / 3 * np.pi * 6**3, rel=0.06)


def test_tomography_from_few_angles():
    truth, operator = discs(48, 16, 5)[0] * ball((48, 48), (24, 24), 23), potts.Radon(np.arange(0, 180, 12), 48)
    result = potts.solve(noisy(operator.forward(truth), 0.1), operator=operator)
    assert np.abs(result.image - truth).mean() < 0.03
    assert "raw_mean_0" not in potts.measure(result)


@pytest.mark.parametrize(
    "wrap", [lambda m: m, lambda m: m.toarray(), lambda m: LinearOperator(m.shape, m.dot, m.T.dot, dtype=float)]
)
def test_any_matrix_is_an_operator(wrap):
    truth = discs(32, 16, 5)[0]
    matrix = (
        7
        * sparse.random_array(
            (500, truth.size), density=0.02, rng=0, data_sampler=np.random.default_rng(0).standard_normal
        ).tocsr()
    )
    result = potts.solve(
        matrix @ truth.ravel(), 3, operator=wrap(matrix), image_shape=truth.shape, normalize=False, preset="best"
    )
    assert np.abs(result.image - truth).mean() < 0.002


def test_an_image_too_large_for_memory_is_refused_at_once():
    with pytest.raises(MemoryError, match=r"needs about [\d,.]+ GB.*tiles"):
        potts.solve(np.broadcast_to(np.uint8(0), (400_000, 400_000)))


@pytest.mark.parametrize(
    ("shape", "operator", "preset"),
    [((301, 333), BLUR, "balanced"), ((150, 200), None, "best"), ((20, 60, 70), potts.MotionBlur(5, 30), "fast")],
)
def test_the_number_of_threads_changes_nothing(monkeypatch, shape, operator, preset):
    data, images = noisy(blur(np.random.default_rng(0).normal(size=shape), 4) > 0, 0.1), []
    for threads in ("1", "2", "5"):
        monkeypatch.setenv("NAPARI_POTTS_THREADS", threads)
        images.append(potts.solve(data, operator=operator, preset=preset).image)
    np.testing.assert_array_equal(images[0], images[1])
    np.testing.assert_array_equal(images[0], images[2])


def test_in_its_own_preset_algorithm_2_takes_every_step():
    truth, labels = discs()
    result = potts.solve(noisy(blur(truth, 2)), operator=potts.GaussianBlur(2), preset="algorithm2")
    assert [record.stage for record in result.history].count("penalty") == result.iterations > 30
    assert f1(labels, potts.find_objects(result), 0.9) == 1
