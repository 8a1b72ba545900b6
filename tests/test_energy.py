"""Tests what a result says about the energy that was minimised, and that only the settings define that energy."""

import json

import numpy as np
import pytest
from helpers import blur, discs, energy, jumps, noisy

import napari_potts as potts
from napari_potts.model.settings import SolverSettings

TRUTH, _ = discs(64)
DATA = noisy(blur(TRUTH, 2))
BLUR = potts.GaussianBlur(2)
RNG = np.random.default_rng(0)
COUNTS = RNG.poisson(20 * blur(TRUTH, 2))
SPECKLED = np.where(RNG.random(DATA.shape) < 0.02, 3, DATA)
CASES = {
    "plain": (DATA, {"operator": BLUR}, {}),
    "shot noise": (COUNTS, {"operator": BLUR}, {}),
    "outliers": (SPECKLED, {"operator": BLUR}, {}),
    "strong noise": (noisy(TRUTH, 0.2), {}, {}),
    "saturation": (DATA.clip(max=0.8), {"operator": BLUR}, {"saturation": 0.8}),
    "background": (DATA + np.linspace(0, 0.3, 64), {"operator": BLUR}, {"background": "smooth"}),
    "unknown border": (DATA, {"operator": potts.GaussianBlur(2, border="unknown")}, {"preset": "fast"}),
    "unlike channels": (np.stack([COUNTS, SPECKLED]), {"operator": BLUR, "channel_axis": 0}, {}),
    "Algorithm 1": (DATA, {"operator": BLUR}, {"method": "relaxed", "max_iterations": 20}),
    "signal": (DATA[16], {}, {}),
}


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", CASES)
def test_the_settings_of_a_result_repeat_it(case):
    data, arrays, settings = CASES[case]
    result = potts.solve(data, **arrays, **settings)
    assert set(result.settings) == {*SolverSettings.model_fields, "normalize"}
    assert None not in [result.settings[name] for name in ("gamma", "noise", "presmooth", "refine", "normalize")]
    again = potts.solve(data, **arrays, **result.settings)
    np.testing.assert_array_equal(again.image, result.image)
    assert again.settings == result.settings
    assert set(again.warnings) <= set(result.warnings)
    json.dumps(result.settings)
    assert result.energy_of(result.image) == pytest.approx(result.energy, rel=1e-9)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_settings_name_the_noise_of_each_channel():
    data, arrays, _ = CASES["unlike channels"]
    assert potts.solve(data, **arrays, preset="fast").settings["noise"] == ["shot", "impulse"]


def test_the_energy_of_any_image_is_equation_2():
    weights = np.random.default_rng(1).random(DATA.shape)
    result = potts.solve(DATA, 0.02, operator=BLUR, normalize=False, weights=weights, preset="fast")
    for image in (TRUTH, DATA):
        expected = energy(image, DATA, 0.02, lambda x: blur(x, 2), weights)
        assert result.energy_of(image) == pytest.approx(expected, rel=1e-10)
    with pytest.raises(ValueError, match="of the result's shape"):
        result.energy_of(TRUTH[1:])


def test_a_saturated_pixel_costs_only_if_it_is_predicted_too_dark():
    data = DATA.clip(max=0.8)
    result = potts.solve(data, 0.02, operator=BLUR, normalize=False, saturation=0.8, preset="fast")
    errors = data - blur(TRUTH, 2)
    errors[data == 0.8] = errors[data == 0.8].clip(min=0)
    assert result.energy_of(TRUTH) == pytest.approx((errors**2).sum() + 0.02 * jumps(TRUTH), rel=1e-10)


def test_an_outlier_costs_in_proportion_to_its_distance():
    result = potts.solve(noisy(TRUTH), 0, normalize=False, noise="impulse", preset="fast")
    point = np.pad([[1.0]], ((5, 58), (5, 58)))
    near, far, further = (result.energy_of(TRUTH + height * point) for height in (10, 20, 30))
    assert further - far == pytest.approx(far - near)
    assert far > near


def test_shot_noise_weighs_an_error_less_where_the_image_is_bright():
    level = np.where(np.indices((64, 64))[1] < 32, 10.0, 40.0)
    result = potts.solve(np.random.default_rng(0).poisson(level), 0, noise="shot", presmooth=False, preset="fast")
    dark, bright = (result.energy_of(np.where(level == each, level, result.image)) for each in (10, 40))
    assert dark == pytest.approx(bright, rel=0.25)  # plain squares would differ fourfold


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("case", ["plain", "shot noise", "strong noise", "saturation"])
def test_a_preset_never_changes_the_energy(case):
    data, arrays, settings = CASES[case]
    results = [potts.solve(data, **arrays, **settings, preset=preset) for preset in ("fast", "balanced", "algorithm2")]
    assert len({(result.gamma, result.energy_of(results[0].image)) for result in results}) == 1


@pytest.mark.parametrize("operator", [potts.GaussianBlur(0), potts.MotionBlur(0), potts.Convolution([[1.0]])])
def test_no_blur_is_one_problem_under_any_name(operator):
    data = noisy(TRUTH, 0.15)
    result, plain = potts.solve(data, operator=operator), potts.solve(data)
    assert result.settings == plain.settings
    np.testing.assert_array_equal(result.image, plain.image)


def test_infinite_bounds_turn_the_automatic_ones_off():
    data = blur(np.pad([[100.0]], 24), 2)
    automatic, wide, none, off = (
        potts.solve(data, 0.1, operator=BLUR, normalize=False, bounds=bounds)
        for bounds in ((None, None), (-1e9, 1e9), (-np.inf, np.inf), ("off", "off"))
    )
    assert np.isfinite(automatic.settings["bounds"]).all()
    assert none.settings["bounds"] == off.settings["bounds"] == (-np.inf, np.inf)
    assert none.energy == pytest.approx(wide.energy) != automatic.energy
    with pytest.raises(ValueError, match="The bounds are inf and None"):
        potts.solve(data, bounds=(np.inf, None))


@pytest.mark.parametrize(
    ("settings", "has_converged"),
    [({}, True), ({"max_iterations": 8}, False), ({"preset": "fast"}, False), ({"method": "none"}, False)],
)
def test_a_run_has_converged_only_if_it_met_a_stopping_rule(settings, has_converged):
    result = potts.solve(DATA, operator=BLUR, **settings)
    differences = [step.disagreement for step in result.history if step.stage == "penalty"]
    assert result.converged == has_converged == any(each < result.settings["tol"] for each in differences)


@pytest.mark.parametrize(
    ("data", "settings", "name"),
    [
        (DATA, {"preset": "fast", "tau": 2}, "tau"),
        (DATA, {"preset": "fast", "coupling": np.diag([1, 1, 1], 1)}, "coupling"),
        (DATA, {"epsilon": 1}, "epsilon"),
        (DATA, {"preset": "algorithm2", "mu0": 1}, "mu0"),
        (DATA, {"refit": True}, "refit"),
        (DATA, {"gamma": 0.1, "diameter": 5}, "diameter"),
        (DATA[16], {"init": "zero"}, "init"),
    ],
)
def test_a_setting_without_effect_gets_a_warning(data, settings, name):
    with pytest.warns(UserWarning, match=f"no effect.*{name}|{name}.*no effect"):
        result = potts.solve(data, **settings)
    without = potts.solve(data, **{key: value for key, value in settings.items() if key != name})
    np.testing.assert_array_equal(result.image, without.image)
    assert not without.warnings
