"""What runs after which changes. No viewer is needed."""

import subprocess
import sys

import pytest

from napari_potts.widgets.running.pending import OBJECT_FIELDS, Due, Pending


def after(*names, auto_update=False):
    pending = Pending()
    for name in names:
        pending.note_change(name, auto_update)
    return pending


def test_nothing_is_due_without_a_change():
    assert Pending().take(is_solving=False) == Due()


def test_without_auto_update_a_change_only_suggests_gamma():
    assert after("sigma").take(is_solving=False) == Due(gamma=True)


@pytest.mark.parametrize("name", OBJECT_FIELDS)
def test_an_object_setting_never_solves(name):
    assert after(name, auto_update=True).take(is_solving=False) == Due(labels=True)


@pytest.mark.parametrize("is_solving", [False, True])
def test_a_solve_stands_for_labels_and_gamma(is_solving):
    pending = after("min_size", "sigma", "polarity", auto_update=True)
    assert pending.take(is_solving) == Due(solve=True)
    assert not pending.is_waiting


def test_changes_are_taken_together_and_once():
    pending = after("sigma", "min_size", "gamma")
    assert pending.take(is_solving=False) == Due(labels=True, gamma=True)
    assert pending.take(is_solving=False) == Due()


def test_labels_wait_for_the_solve_under_way_and_gamma_does_not():
    pending = after("min_size", "sigma")
    assert pending.take(is_solving=True) == Due(gamma=True)
    assert pending.is_waiting
    assert pending.take(is_solving=False) == Due(labels=True)


def test_turning_auto_update_off_withdraws_the_solve():
    pending = after("sigma", auto_update=True)
    pending.note_change("auto_update", auto_update=False)
    assert pending.take(is_solving=False) == Due(gamma=True)


def test_run_and_stop_leave_only_gamma():
    pending = after("sigma", "min_size", auto_update=True)
    pending.overrule()
    assert pending.take(is_solving=False) == Due(gamma=True)


def test_skipping_leaves_only_labels():
    pending = after("sigma", "min_size", auto_update=True)
    pending.skip()
    assert pending.take(is_solving=False) == Due(labels=True)


def test_it_loads_no_qt():
    code = "import sys, napari_potts.widgets.running.pending; assert not {'qtpy', 'napari'} & set(sys.modules)"
    subprocess.check_call([sys.executable, "-c", code])
