import numpy as np
import pytest
from helpers import discs, noisy

import napari_potts as potts
from napari_potts.estimation.noise import noise_variance, stripe_variance

TRUTH = discs(128)[0]


def test_noise_level_and_gamma_follow_the_noise():
    assert noise_variance(noisy(TRUTH, 0.1)) == pytest.approx(0.01, rel=0.2)
    gammas = [potts.solve(noisy(TRUTH, level), normalize=False).gamma for level in (0, 0.05, 0.2)]
    assert 0 < gammas[0] < gammas[1] < gammas[2]
    for level in (0, 0.05, 0.2):
        assert potts.solve(noisy(TRUTH, level)).labels.max() == 17


@pytest.mark.parametrize("shape", [(1, 400), (400, 1)])
def test_the_noise_of_rows_or_columns_is_measured(shape):
    image = noisy(discs(400, 100, 20)[0])
    assert stripe_variance(image) == 0
    assert stripe_variance(image + noisy(np.zeros(shape), 0.02, seed=1)) == pytest.approx(0.02**2, rel=0.3)


def test_a_small_diameter_keeps_faint_spots_among_the_segments():
    spots = discs(128, 16, 2)[1] * (discs(128, 32, 9)[1] == 0)
    image = noisy((discs(128, 32, 6)[1] > 0) + 0.11 * (spots > 0), 0.01)
    plain, told, large = (potts.solve(image, diameter=each) for each in (None, 4, 24))
    assert told.gamma < plain.gamma == large.gamma
    assert (plain.labels.max(), told.labels.max()) == (1 + 16, 1 + 16 + 64)
