"""What the buttons do. Those that ask for a file are in `dialogs`."""

from collections.abc import Callable
from functools import partial

from napari.layers import Labels, Shapes
from qtpy.QtWidgets import QApplication

from napari_potts.estimation.blur import BlurEstimate
from napari_potts.model.recipe import Recipe
from napari_potts.widgets.controls import status
from napari_potts.widgets.controls.form import STARTING_VALUES
from napari_potts.widgets.controls.notice import Action
from napari_potts.widgets.controls.parts import DockParts
from napari_potts.widgets.layers.companions import add_psf_layers
from napari_potts.widgets.layers.data import PixelLayer
from napari_potts.widgets.layers.examples import examples_layer, read_examples
from napari_potts.widgets.layers.region import drawn_length, offer_line
from napari_potts.widgets.running import errands
from napari_potts.widgets.running.request import Request
from napari_potts.widgets.running.runner import Answer, Runner
from napari_potts.widgets.running.script import LayerCode, array_code, python_script

SWEEP_SIDE = 1024  # pixels; a sweep solves its area seven times, so that is cut down to this


class Actions:
    """`helper` does the errands, so that they do not end the session's run."""

    def __init__(self, parts: DockParts, helper: Runner) -> None:
        self._parts = parts
        self._form = parts.form
        self._session = parts.session
        self._helper = helper

    def by_button(self) -> dict[str, Action]:
        """Each action under the name that its button has in the panel."""
        return {
            "run": self.run,
            "pause": self._session.runner.toggle_pause,
            "stop": self.stop,
            "preview": self.preview,
            "sweep": self.sweep,
            "adopt": self.adopt,
            "keep": self.keep,
            "estimate": self.estimate,
            "show_psf": self.show_psf,
            "measure": self.take_diameter,
            "learn": self.learn,
            "review": self.open_review,
            "defaults": self.restore_defaults,
            "copy": self.copy_script,
        }

    def run(self) -> None:
        """Solve every frame."""
        self._parts.pending.overrule()
        self._session.run(self._parts.request(), self._form.origin())

    def stop(self) -> str:
        """End the run, and keep what is on view."""
        self._parts.pending.overrule()
        sequel = "Start the batch again to go on." if self._session.is_batch else status.at_rest(self._session)
        self._session.stop()
        return f"Stopped. {sequel}"

    def preview(self) -> None:
        """Solve the preview area."""
        region = self._parts.region()
        self._session.preview(self._parts.request(), self._form.origin(), region)

    def sweep(self) -> None:
        """Solve the preview area at several γ."""
        self._session.sweep.remove()  # first, since it has added an axis to the viewer
        region = self._parts.region(SWEEP_SIDE)
        self._session.run_sweep(self._form.request(), self._form.origin(), region)

    def adopt(self) -> str | None:
        """Take the γ that the sweep shows, and close the sweep."""
        gamma = self._session.sweep.gamma
        if gamma is None:
            return None
        self._session.sweep.remove()
        self._form.gamma.set(gamma)
        return f"γ is now {gamma:g}."

    def keep(self) -> None:
        """Leave the result layers to the user, who can then choose them as inputs."""
        self._session.outputs.keep()
        self._form.refresh_layers()

    def estimate(self) -> None:
        """Fill in σ from the image."""
        self._send(errands.find_blur, self._take_estimate)

    def _take_estimate(self, estimate: BlurEstimate) -> str:
        """An image that tells nothing leaves σ as it is."""
        if any(estimate.sigmas) or not estimate.doubts:
            self._form.fields["sigma"].set(estimate.sigmas)
        self._parts.notice.warn(estimate.doubts)
        return " ".join(estimate.doubts)

    def show_psf(self) -> None:
        """Add the blur as a layer."""
        self._send(errands.make_psf, partial(add_psf_layers, self._parts.viewer, self._form.placement()))

    def take_diameter(self) -> str:
        """From the line that was drawn last. Without a Shapes layer, add one to draw in."""
        viewer = self._parts.viewer
        if offer_line(viewer):
            return "Draw a line across a typical object, then press “From line” again."
        stack = self._form.request().configured_stack()
        diameter = float(f"{drawn_length(viewer, self._form.sources[0], stack):.3g}")
        self._form.show_object_settings({"diameter": diameter})
        return f"The diameter is now {diameter:g} pixels."

    def learn(self) -> None:
        """Fit the object settings to the corrections of the result on view, or to the examples in another layer."""
        session, viewer = self._session, self._parts.viewer
        shown, frame = session.shown, self._form.request().frame
        solved = shown.solved.get(frame)
        if solved is None or shown.origin is None or session.is_solving:
            raise ValueError("There is no finished result to learn on. Press Run or Preview, and wait for its end.")
        corrections = shown.outputs.corrections().get(frame)
        active = viewer.layers.selection.active
        if corrections is not None and not (isinstance(active, Labels) and not session.is_output(active)):
            examples = corrections.pinned
        else:
            examples = read_examples(viewer, examples_layer(viewer, session.is_output), shown.origin.sources[0], solved)
        self._send(lambda _: errands.learn_settings(solved, examples), self._take_learned)

    def _take_learned(self, learned: dict[str, object]) -> None:
        self._form.show_object_settings(learned)

    def open_review(self) -> None:
        """The second widget, as a tab beside this one."""
        dock, _ = self._parts.viewer.window.add_plugin_dock_widget("napari-potts", "Potts objects", tabify=True)
        dock.show()
        dock.raise_()

    def restore_defaults(self) -> None:
        """Put back every setting, and every choice of layer but the image."""
        self._form.psf.value = None
        self._form.mask.value = None
        self._form.others.value = []
        self._form.show_recipe(Recipe.checked(STARTING_VALUES))

    def copy_script(self) -> None:
        """Put a script on the clipboard that gives the same result."""
        form = self._form
        layers = LayerCode(
            image=_code(form.sources[0], form.level.value),
            channels={index: _code(layer, form.level.value) for index, layer in form.channel_layers.items()},
            psf=_code(form.psf.value),
            mask=form.polygons().code() if isinstance(form.mask.value, Shapes) else _code(form.mask.value),
        )
        self._send(partial(python_script, layers=layers), _put_on_clipboard)

    def _send(self, errand: Callable[[Request], Answer], use: Callable[[Answer], str | None]) -> None:
        """Do an errand in the background on the present settings, and then `use` its answer here."""
        request = self._form.request()
        notice = self._parts.notice

        def answered(answer: Answer) -> None:
            notice.attempt(partial(use, answer))

        self._helper.ask(lambda post: errand(request), answered, notice.fail)


def _code(layer: PixelLayer | None, level: int = 0) -> str:
    """How a script gets the layer's array; empty for no layer."""
    if layer is None:
        return ""
    return array_code(layer.name, level if layer.multiscale else None)


def _put_on_clipboard(script: str) -> str:
    QApplication.clipboard().setText(script)
    return "The script is on the clipboard."
