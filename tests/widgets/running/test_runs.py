"""A run under way: pausing, stopping, and the colours of its live pictures."""

import numpy as np

import napari_potts as potts
from napari_potts.widgets.running.colours import ColourMemory


def test_pause_resume_and_stop(bench):
    bench.add()
    bench.start_slow_run()
    runner = bench.widget.session.runner
    bench.click("pause")
    bench.qtbot.wait(1500)  # the step under way still ends
    held = len(runner.status.history)
    bench.qtbot.wait(200)
    assert (len(runner.status.history), bench.panel.buttons["pause"].text) == (held, "Resume")
    assert all(word in bench.status for word in ("Paused", "step", "energy", "segments"))
    for _ in range(3):
        bench.click("pause")
    bench.until(lambda: len(runner.status.history) > held)
    bench.click("stop")
    kept = bench.labels.data.copy()
    bench.threads_end()
    bench.qtbot.wait(100)
    np.testing.assert_array_equal(bench.labels.data, kept)
    assert kept.max() > 5
    # The step that is kept depends on timing, and later ones of this schedule are mostly amplified noise.
    expected = potts.find_objects(bench.widget.session.picture.solved.result, polarity="auto", min_size=20)
    np.testing.assert_array_equal(bench.run("stop", min_size=20), expected)
    assert not np.array_equal(expected, kept)


def test_a_region_keeps_its_colour(bench):
    memory, labels = ColourMemory(), bench.truth + 1
    first = memory.numbers(labels)[labels]
    shuffled = np.roll(11 - labels, 1, axis=0)
    np.testing.assert_array_equal(memory.numbers(shuffled)[shuffled], np.roll(first, 1, axis=0))
    bench.add(np.roll(bench.image, 5))
    colours = bench.run(operator="gaussian", output="segments"), bench.labels.colormap
    objects = bench.run("stop", output="objects")
    np.testing.assert_allclose(bench.labels.get_color(objects[48, 53]), colours[1].map(colours[0][48, 53]))
