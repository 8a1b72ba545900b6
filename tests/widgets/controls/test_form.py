"""What the controls show, and how they report errors."""

from unittest.mock import Mock

import numpy as np
from qtpy.QtWidgets import QComboBox

from napari_potts.widgets.running import tasks


def test_errors_are_readable_and_leave_the_widget_usable(bench, monkeypatch):
    bench.click("run")
    assert "no image" in bench.notifications[-1]
    source = bench.add(np.where(bench.truth == 1, np.inf, bench.image), contrast_limits=(0, 1))
    bench.click("run")
    bench.wait()
    assert "infinity" in bench.notifications[-1]
    source.data = bench.image
    bench.set(tau=0.5)
    bench.click("run")
    assert "Penalty growth" in bench.status
    assert "border" in bench.form.fields["tau"].widget.native.styleSheet()
    bench.set(tau=None)
    with monkeypatch.context() as patch:
        patch.setattr(tasks, "_solve", Mock(side_effect=RuntimeError("lost")))
        bench.click("run")
        bench.wait()
    assert "lost" in bench.notifications[-1]
    assert bench.run().max() == 9


def test_only_what_applies_is_shown_and_all_has_help(bench):
    bench.add()
    shown = {}
    for operator in ("gaussian", "motion"):
        bench.set(operator=operator)
        shown[operator] = {
            name for name, field in bench.form.fields.items() if field.widget.native.isVisibleTo(bench.panel)
        }
    assert shown["gaussian"] - shown["motion"] == {"sigma", "sigma_unit"}
    assert shown["motion"] - shown["gaussian"] == {"motion_length", "motion_angle"}
    assert bench.panel.widget().sizeHint().height() < 600
    assert all(field.widget.tooltip for field in bench.form.fields.values())
    assert all(box.toolTip() for box in bench.panel.findChildren(QComboBox))
