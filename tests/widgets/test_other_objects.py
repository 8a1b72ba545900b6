"""The second hypothesis about the objects of an image, and how a typed diameter changes the automatic γ."""

from helpers import spotted_cells


def test_one_click_gives_the_other_objects(bench):
    other = bench.panel.buttons["other"].native
    bench.add()
    bench.run()
    assert not other.isVisible()
    bench.add(spotted_cells()[0], name="spotted")
    first = bench.run().max()
    assert other.isVisible()
    assert "also fits" in bench.status
    bench.click("other")
    bench.wait()
    assert {first, bench.labels.data.max()} == {4, 36}
    assert not other.isVisible()


def test_a_small_diameter_solves_again_with_a_lower_gamma(bench):
    bench.add(spotted_cells()[0])
    bench.run()
    gamma = bench.result.gamma
    assert bench.run("stop", diameter=7).max() == 36
    assert bench.result.gamma < gamma
