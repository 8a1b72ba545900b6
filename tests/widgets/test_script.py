"""The script that “Copy as Python” puts on the clipboard."""

import numpy as np
import pytest
from helpers import blur
from qtpy.QtWidgets import QApplication


@pytest.mark.parametrize("operator", ["gaussian", "psf", "motion", "widefield"])
def test_the_copied_script_reproduces_the_result(bench, operator):
    bench.form.psf.value = bench.viewer.add_image(blur(np.pad([[1.0]], 7), 2), name="it's a PSF")
    bench.form.mask.value = bench.viewer.add_image(np.indices((96, 96))[0] > 9, name="mask")
    series = np.stack([[bench.image, bench.image.T, 1 - bench.image]] * 2).astype(np.float32)
    bench.add(series, axis_labels=("time", "c", "y", "x"), scale=(1, 1, 0.1, 0.1), units=("pixel", "pixel", "um", "um"))
    labels = bench.run(
        operator=operator, motion_length=5, channels=(0, 2), channel=2, polarity="dark", tau=1.7, bounds=(0, np.inf)
    )
    bench.run("copy")
    names = {}
    exec(QApplication.clipboard().text(), names)
    frame = bench.viewer.dims.current_step[0]
    np.testing.assert_array_equal(names["labels"], labels[frame, 0])
    np.testing.assert_array_equal(names["result"].image, bench.viewer.layers["cells restored"].data[frame, [0, 2]])
