import pytest
from helpers import discs, noisy

import napari_potts as potts
from napari_potts.estimation.noise import noise_variance

TRUTH = discs(128)[0]


def test_noise_level_and_gamma_follow_the_noise():
    assert noise_variance(noisy(TRUTH, 0.1)) == pytest.approx(0.01, rel=0.2)
    gammas = [potts.solve(noisy(TRUTH, level), normalize=False).gamma for level in (0, 0.05, 0.2)]
    assert 0 < gammas[0] < gammas[1] < gammas[2]
    for level in (0, 0.05, 0.2):
        assert potts.solve(noisy(TRUTH, level)).labels.max() == 17
