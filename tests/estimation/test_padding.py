import numpy as np
import pytest
from helpers import ball, blur, discs, f1, noisy
from scipy import ndimage

import napari_potts as potts
from napari_potts.estimation.padding import padding_levels

TRUTH, LABELS = discs(96)
IMAGE = noisy(0.5 + blur(TRUTH, 2), 0.01)


@pytest.mark.parametrize(("widths", "level"), [(3, 0), (20, 0), (((0, 30), (9, 0)), 0), (10, 2)])
def test_a_frame_is_missing_data(widths, level):
    with pytest.warns(UserWarning, match="constant frame"):
        result = potts.solve(np.pad(IMAGE, widths, constant_values=level), operator=potts.GaussianBlur(2))
    assert f1(np.pad(LABELS, widths), potts.find_objects(result, polarity="auto"), 0.9) == 1


@pytest.mark.parametrize("framed", [lambda x: np.pad(x, 130), lambda x: ndimage.rotate(x, 15, order=0)])
def test_a_wide_or_slanted_frame_changes_neither_the_objects_nor_their_confidence(framed):
    truth, labels = discs(192)
    image = noisy(5 + blur(truth, 1), 0.03)
    with pytest.warns(UserWarning, match="constant frame"):
        result = potts.solve(framed(image), preset="fast")
    assert f1(framed(labels), potts.find_objects(result), 0.7) == 1
    assert potts.measure(framed(image), framed(labels), confidence=True)["confidence"].min() > 0.7


def test_the_missing_corner_of_a_mosaic_in_colour():
    mosaic = np.stack([IMAGE, 2 * IMAGE])
    mosaic[:, 64:, 64:] = 0
    assert padding_levels(mosaic) == [0, 0]


def test_weights_overrule_it():
    data = np.pad(IMAGE, 8)
    assert potts.solve(data, weights=np.ones(data.shape)).image[0, 0] == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    "image",
    [
        np.pad(np.ones((60, 60)), 10),
        np.pad(IMAGE[:20, :20], 30),
        IMAGE * ball(IMAGE.shape, (48, 48), 44),
        np.tile(IMAGE, (3, 3)) * ball((288, 288), (144, 144), 120),
        noisy(TRUTH - 0.15).clip(0),
        np.zeros((40, 40)),
    ],
    ids=["clean square", "small square", "disc", "large disc", "clipped background", "blank"],
)
def test_a_clean_background_is_no_frame(image):
    assert padding_levels(image[None]) == []
