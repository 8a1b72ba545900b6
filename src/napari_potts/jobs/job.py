"""Applying a recipe to a stack. The widget and the command line both solve through a `Job`, so they agree."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod
from typing import Literal, NamedTuple

import numpy as np

from napari_potts.api import observed, start_run
from napari_potts.basics.shapes import Region, Shape, contrast_of, full_region, shape_of, spread_patches
from napari_potts.classes.class_levels import Classifier, Levels
from napari_potts.classes.clustering import find_levels
from napari_potts.classes.segment_graph import SegmentGraph
from napari_potts.deblurring.detail import Detail, windows
from napari_potts.deblurring.picture import details_of, make_picture
from napari_potts.estimation.blur.estimate import BlurEstimate
from napari_potts.estimation.blur.for_classes import blur_for_classes, blur_window
from napari_potts.estimation.choices import estimate
from napari_potts.io.stack import Frame, Stack
from napari_potts.jobs.auxiliary import check_mask, load_beads, load_mask
from napari_potts.jobs.given_objects import about_one_number, check_objects, load_objects
from napari_potts.model.channels import along_channels
from napari_potts.model.intensity import padding_mask
from napari_potts.model.memory import available_bytes, border_bytes, needed_bytes, segment_density
from napari_potts.model.recipe import Recipe
from napari_potts.model.settings import FEWEST_CLASSES, CellSettings, ObjectSettings, SolverSettings, SpotSettings
from napari_potts.objects import cells, spots
from napari_potts.objects.finder import Found, find
from napari_potts.objects.finder_image import FinderImage
from napari_potts.objects.finder_input import finder_image_of
from napari_potts.objects.typical_object import Findings
from napari_potts.operators.base import Operator
from napari_potts.operators.catalogue import EXCITATION, Setup
from napari_potts.problem.estimates import SharedEstimates
from napari_potts.problem.inputs import Context, Inputs
from napari_potts.problem.observation import Observation
from napari_potts.problem.problem import build_problem
from napari_potts.problem.result import Result, Solution, finished_result, solution_of
from napari_potts.solvers.run import Run

#: Is called with the fraction of a task that is done, and may raise `Cancelled` to stop the task.
Listener = Callable[[float], None]

WHOLE_FRAME_ESTIMATION = 1 << 23  # values; the estimates of a larger frame come from patches
ESTIMATION_PATCHES, FEWEST_PATCHES = 64, 4  # the most and the fewest patches
ESTIMATION_PATCH_PIXELS = 1 << 15
WIDEFIELD_PATCH_PIXELS = 1 << 11  # the least in each plane of a patch that has the whole depth
DIAGNOSIS_PIXELS = 1 << 20  # in the window in the middle of such a frame, where its blur is checked
ROUGH_GAMMA_VALUES = 1 << 20  # enough values for the rough γ that the estimate of memory needs

#: The kinds of labels that a job can make. Cells and spots are related to the objects, which the user can correct.
Kind = Literal["objects", "cells", "spots"]
Related = dict[Kind, np.ndarray]
CHANNEL_SETTINGS = {"objects": "channel", "cells": "cell_channel", "spots": "spot_channel"}


class Cancelled(Exception):
    """Stops the work when a progress listener raises it. What was finished is kept."""


def related_kinds(recipe: Recipe) -> list[Kind]:
    """Return the kinds of labels that come with the objects."""
    wanted: dict[Kind, bool] = {"cells": recipe.grows_cells, "spots": recipe.spot_channel is not None}
    return [kind for kind, is_wanted in wanted.items() if is_wanted and recipe.output == "objects"]


def run_to_end(states: Iterator[Result], listener: Listener | None) -> Result:
    """Return the last state of a run, and report the progress to the listener after each step."""
    for state in states:
        if listener:
            listener(state.progress)
    return state


def at_end(listener: Listener | None) -> Listener | None:
    """Return a listener for a short last step, which can still be stopped but does not move the progress back."""
    return listener and (lambda _: listener(1.0))


class Pixels(NamedTuple):
    """Holds loaded data (channels, *shape), and the mask (shape) of the pixels that are used, or None for all."""

    data: np.ndarray
    mask: np.ndarray | None

    def is_ignored(self, padding: Sequence[float] = ()) -> np.ndarray:
        """Return whether each pixel is masked, missing in all channels, or padding with these values."""
        is_missing = np.isnan(self.data).all(axis=0)
        if padding:
            is_missing |= padding_mask(self.data, padding)
        return np.asarray(is_missing if self.mask is None else is_missing | ~self.mask)


@dataclass(frozen=True)
class Job:
    """Applies a recipe to a stack that is already configured by it, with an optional PSF, mask and given objects.

    `known_blur` holds the estimated blur once there is one. Copies of a job share it, and so need not read the image.
    """

    stack: Stack
    recipe: Recipe
    psf: Stack | None = None
    mask: Stack | None = None
    objects: Stack | None = None
    known_blur: list[BlurEstimate] = field(default_factory=list, compare=False)

    @classmethod
    def configured(
        cls,
        stack: Stack,
        recipe: Recipe,
        psf: Stack | None = None,
        mask: Stack | None = None,
        objects: Stack | None = None,
    ) -> "Job":
        """Make a job from stacks as they were read. This can read pixels, to distinguish colours from channels."""
        psf, mask, objects = (each and each.configured(None, None) for each in (psf, mask, objects))
        stack = stack.configured(recipe.spacing, recipe.channels)
        if recipe.channels is None:
            stack = stack.without_transmitted_light(kept=(recipe.channel, recipe.cell_channel, recipe.spot_channel))
        return cls(stack, recipe, psf, mask, objects)

    @cached_property
    def setup(self) -> Setup:
        """Return the shape, spacing, optics and beads that the recipe's operator is built from."""
        stack, psf = self.stack, self.psf
        aperture, index = stack.metadata.objective
        stated = [
            {
                "numerical_aperture": aperture,
                "wavelength": each.wavelength,
                "refractive_index": index,
                "pinhole": each.pinhole,
                EXCITATION: each.excitation,
            }
            for each in map(stack.channel, stack.channels)
        ]
        setup = Setup(stack.shape, stack.spacing if stack.unit == "µm" else None, stated=stated, spacing=stack.spacing)
        setup = replace(setup, estimated_blur=self.estimated_blur.sigmas)
        if psf is None:
            return setup
        return replace(
            setup, beads=load_beads(stack, psf), bead_spacing=psf.spacing if psf.unit == stack.unit else None
        )

    @property
    def estimated_blur(self) -> BlurEstimate:
        """Return the blur of the first frame if the operator is built from that, and otherwise no σ at all."""
        if not self.recipe.choice.needs_estimate:
            return BlurEstimate((), [])
        if not self.known_blur:
            if self.mask is not None:
                check_mask(self.stack, self.mask)
            pixels = self.load(next(self.stack.frames()), blur_window(self.stack.shape))
            self.known_blur.append(blur_for_classes(pixels.data, pixels.is_ignored()))
        return self.known_blur[0]

    @property
    def warnings(self) -> list[str]:
        """Return the warnings about how the image was read, what was guessed about it, and the settings."""
        about_mask = [] if self.mask is None else list(self.mask.metadata.warnings)
        about_blur = self.estimated_blur.warnings + self.recipe.choice.warnings(self.setup)
        return self.stack.warnings + about_mask + about_blur

    @cached_property
    def operators(self) -> list[Operator]:
        """Return the operator of each channel, with its lengths in pixels."""
        built = [operator.on_grid(self.stack.spacing) for operator in self.recipe.choice.build(self.setup)]
        return built * (len(self.stack.channels) // len(built))

    @property
    def is_local(self) -> bool:
        """Return whether a part of the image can be solved from a part of the data."""
        return all(operator.is_local for operator in self.operators)

    @property
    def is_sharp(self) -> bool:
        """Return whether there is no blur or other operator to undo."""
        return all(operator.is_identity for operator in self.operators)

    @property
    def is_widefield(self) -> bool:
        """Return whether every plane gets out-of-focus light from all others."""
        return any(operator.is_widefield for operator in self.operators)

    @property
    def image_shape(self) -> Shape:
        return tuple(self.operators[0].image_shape(self.stack.shape))

    @property
    def reach(self) -> tuple[int, ...]:
        """Return how many pixels the blur carries light along each axis."""
        return tuple(np.max([operator.reach(self.stack.shape) for operator in self.operators], axis=0).tolist())

    def needed_bytes(self, shape: Shape | None = None, room: int | None = None) -> int:
        """Return the memory for solving one frame, or a part of this shape, and finding its objects.

        A low γ of the user's gives many segments, which take memory. The worst case is assumed as long as it fits into
        `room`, by default the free memory, since a better estimate has to read the image.
        """
        shape = shape or self.image_shape
        plain = needed_bytes(shape, len(self.stack.channels), self.recipe, self.operators)
        if self.recipe.gamma is None:
            return plain
        worst = plain + border_bytes(shape, self.recipe, 1)
        fits = worst <= (available_bytes() if room is None else room)
        return worst if fits else plain + border_bytes(shape, self.recipe, self.segment_density)

    @cached_property
    def segment_density(self) -> float:
        """Return the most segments per pixel, estimated on the first frame. The automatic γ gives next to none."""
        if self.recipe.gamma is None:
            return 0.0
        automatic = replace(self, recipe=self.recipe.changed(gamma=None))
        return segment_density(
            self.recipe.gamma, automatic.estimate(next(self.stack.frames()), ROUGH_GAMMA_VALUES).gamma
        )

    def check(self) -> None:
        """Raise the errors in the recipe now that would otherwise be raised after loading the data."""
        needed_bytes(self.image_shape, len(self.stack.channels), self.recipe, self.operators)
        if self.mask is not None:
            check_mask(self.stack, self.mask)
        if self.objects is not None and self.recipe.takes_objects:
            check_objects(self.objects, self.stack, self.image_shape)
        if self.recipe.is_tracked and self.stack.length("T") < 2:
            raise ValueError("There is no time axis to track along. Name one (--axes), or turn tracking off (--track).")
        self._check_channels()
        if self.finds_classes and (levels := Levels.of(self.recipe)):
            levels.check_channels(len(self.stack.channels))

    def _check_channels(self) -> None:
        recipe, solved = self.recipe, self.stack.channels
        for kind, setting in CHANNEL_SETTINGS.items():
            channel = getattr(recipe, setting)
            if channel is not None and channel not in solved:
                raise ValueError(
                    f"{kind.capitalize()} are to be found in channel {channel}, but only channels {list(solved)} "
                    f"are solved. Choose one of these (--{setting.replace('_', '-')})."
                )
        if len(solved) > 1 and self.has_no_nuclei and recipe.cell_channel is None:
            raise ValueError("Cells are to be found from membranes. Say which channel shows those (--cell-channel).")
        has_other_stains = self.related and (recipe.cell_channel, recipe.spot_channel) != (None, None)
        if len(solved) > 1 and has_other_stains and recipe.channel is None and self.finds_objects:
            raise ValueError("Cells and spots belong to nuclei. Say which channel shows those (--channel).")

    @property
    def estimates_on_patches(self) -> bool:
        """Return whether a frame is so large that its estimates come from patches, unlike those of `solve`."""
        return self._exceeds(WHOLE_FRAME_ESTIMATION)

    def _exceeds(self, values: int) -> bool:
        return self.is_local and prod(self.stack.shape) * len(self.stack.channels) > values

    def estimate(self, frame: Frame, most_values: int | None = None) -> SharedEstimates:
        """Return the estimates of a frame, for solving parts of it. No more than `most_values` are loaded."""
        return self.plan_run(frame, most_values).estimates

    def plan_run(self, frame: Frame, most_values: int | None = None) -> Run:
        """Return a run on a frame, or on patches of it, that is only asked what it would choose."""
        most_values = min(most_values or WHOLE_FRAME_ESTIMATION, WHOLE_FRAME_ESTIMATION)
        pixels = self._load_at_most(frame, most_values)
        window = pixels.data
        if self._exceeds(most_values):  # the seams between patches would pass for sharp edges
            size = min(DIAGNOSIS_PIXELS, most_values // len(self.stack.channels))
            window = self.stack.load(frame, spread_patches(self.stack.shape, 1, size)[0])
        settings = self._settings()
        observation = Observation(self._inputs(pixels), settings.neighbourhood)
        context = Context(sample=(window, self.image_shape), warnings=self.warnings)
        return start_run(observation, settings.of_problem(self.recipe.normalize), settings, context)

    def start(self, frame: Frame, estimates: SharedEstimates | None = None, **overrides: object) -> Run:
        """Return a run on a whole frame, which makes its own estimates unless it is given some."""
        if estimates is None and self.estimates_on_patches:
            estimates = self.estimate(frame)
        return self._run(self._load_frame(frame), estimates, overrides)

    def details(self, frame: Frame, estimates: SharedEstimates, room: int | None = None) -> list[Detail]:
        """Return the detail that suits each channel of a frame's picture. One window is solved, in `room` bytes."""
        shape, operator = self.stack.shape, self.operators[0]
        needed = self.needed_bytes(shape_of(windows(shape, operator)[0]), room)
        regions = windows(shape, operator, min((room or needed) / needed, 1))

        def contrast(region: Region) -> float:
            pixels = self.load(frame, region)
            return contrast_of(np.where(pixels.is_ignored(), np.nan, pixels.data))

        return details_of(self.start_part(frame, max(regions, key=contrast), estimates).result())

    def shorten(self, run: Run, frame: Frame, details: Sequence[Detail] | None = None) -> Sequence[Detail] | None:
        """Spare a run its segments if only the picture is asked for, and that is not made from them.

        Return the details that the picture is to be made with, or None if it is to choose them itself.
        """
        shape = self.stack.shape
        if self.recipe.has_labels or windows(shape, self.operators[0]) == [full_region(shape)]:
            return details
        chosen = details or self.details(frame, run.estimates)
        if any(detail.needs_segments for detail in chosen):
            return details
        run.skip_stages()
        return chosen

    def start_part(self, frame: Frame, region: Region, estimates: SharedEstimates, **overrides: object) -> Run:
        """Return a run on a part of a frame. A part in which no pixel is used comes out constant, without an error."""
        return self._run(self._load_part(frame, region, estimates), estimates, overrides)

    def result_from(self, image: np.ndarray, frame: Frame, region: Region, estimates: SharedEstimates) -> Result:
        """Return the result on a part of a frame whose restored `image` (channels, *region) was saved."""
        pixels = self._load_part(frame, region, estimates) if self.is_local else self._load_frame(frame)
        settings = self._settings(gamma=estimates.gamma)
        observation = Observation(self._inputs(pixels), settings.neighbourhood)
        problem = build_problem(
            observation, estimate(observation, settings.of_problem(self.recipe.normalize), Context(estimates))
        )
        return finished_result(Solution.of_restored(problem, image), estimates, [], converged=False)

    def _load_part(self, frame: Frame, region: Region, estimates: SharedEstimates) -> Pixels:
        pixels = self.load(frame, region)
        is_padding = bool(estimates.padding) and padding_mask(pixels.data, estimates.padding).all()
        if is_padding or self._is_empty(pixels):
            lows = along_channels(np.array(estimates.ranges)[:, 0], pixels.data.ndim)
            return Pixels(np.broadcast_to(lows, pixels.data.shape), None)
        return pixels

    def _run(self, pixels: Pixels, estimates: SharedEstimates | None, overrides: dict[str, object]) -> Run:
        settings = self._settings(**overrides, **{"gamma": estimates.gamma} if estimates else {})
        observation = observed(self._inputs(pixels), settings)
        context = Context(whole=estimates, warnings=self.warnings)
        return start_run(observation, settings.of_problem(self.recipe.normalize), settings, context)

    def _settings(self, **overrides: object) -> SolverSettings:
        values = self.recipe.subset(SolverSettings) | overrides
        if values.get("gamma") is not None:  # the diameter then serves only the object finder
            values.pop("diameter", None)
        values["classes"] = self.solver_classes
        return SolverSettings.checked(values)

    def _inputs(self, pixels: Pixels) -> Inputs:
        return Inputs(
            data=pixels.data, weights=pixels.mask, operator=self.operators, channel_axis=0, spacing=self.stack.spacing
        )

    def load(self, frame: Frame, region: Region | None) -> Pixels:
        data = self.stack.load(frame, region)
        if self.mask is None:
            return Pixels(data, None)
        mask = load_mask(self.stack, self.mask, frame, region)
        return Pixels(data, np.broadcast_to(mask, data.shape[1:]))

    def is_ignored(self, frame: Frame, region: Region, padding: Sequence[float] = ()) -> np.ndarray:
        return self.load(frame, region).is_ignored(padding)

    def _load_frame(self, frame: Frame) -> Pixels:
        pixels = self.load(frame, None)
        is_series = prod(self.stack.frame_shape) > 1
        if is_series and self._is_empty(pixels):  # a frame in which no pixel is used must not end the series
            return Pixels(np.zeros_like(pixels.data), None)
        return pixels

    def _load_at_most(self, frame: Frame, values: int) -> Pixels:
        """Load a frame, or patches of it if it has more than this many values."""
        if self._exceeds(values):
            return self._load_patches(frame, values // len(self.stack.channels))
        return self._load_frame(frame)

    def _load_patches(self, frame: Frame, most_pixels: int) -> Pixels:
        """Load patches from all over the frame, joined end to end. In a widefield stack each has the whole depth."""
        shape = self.stack.shape
        depth = shape[:1] if self.is_widefield else ()
        plane = shape[len(depth) :]
        pixels = max(ESTIMATION_PATCH_PIXELS // prod(depth), WIDEFIELD_PATCH_PIXELS)
        count = min(ESTIMATION_PATCHES, max(most_pixels // (pixels * prod(depth)), FEWEST_PATCHES))
        regions = spread_patches(plane, count, pixels)
        patches = [self.load(frame, full_region(depth) + region) for region in regions]
        axis = len(depth) + next(axis for axis, length in enumerate(plane) if length > 1)
        masks = [patch.mask for patch in patches if patch.mask is not None]
        data = np.concatenate([patch.data for patch in patches], axis + 1)
        return Pixels(data, np.concatenate(masks, axis) if masks else None)

    def _is_empty(self, pixels: Pixels) -> bool:
        is_used = ~np.isnan(pixels.data)
        if pixels.mask is not None:
            is_used &= pixels.mask
        return not is_used.any()

    @property
    def finds_classes(self) -> bool:
        return self.recipe.output == "classes"

    @property
    def solver_classes(self) -> int | None:
        """Return the solver's setting `classes`. Levels do not change it, so that moving one needs no new solve."""
        return (self.recipe.classes or FEWEST_CLASSES) if self.finds_classes else None

    def levels(self, graphs: Sequence[SegmentGraph]) -> Levels:
        """Return the recipe's levels, or else those that suit the graphs of all frames together."""
        return Levels.of(self.recipe) or find_levels(Classifier(SegmentGraph.joined(graphs)), self.recipe.classes)

    @property
    def has_no_nuclei(self) -> bool:
        """Return whether the objects are cells that are found from their membranes alone."""
        recipe = self.recipe
        return recipe.output == "objects" and recipe.cell_stain == "membrane_only" and not recipe.takes_objects

    @property
    def finds_objects(self) -> bool:
        """Return whether the objects are those of the object finder."""
        return self.recipe.output == "objects" and not (self.has_no_nuclei or self.recipe.takes_objects)

    @property
    def related(self) -> list[Kind]:
        return related_kinds(self.recipe)

    def channel_of(self, kind: Kind) -> int | None:
        """Return the channel that shows this kind, counted among the solved ones, or None for their mean."""
        channel = getattr(self.recipe, CHANNEL_SETTINGS["cells" if kind == "objects" and self.has_no_nuclei else kind])
        return None if channel is None else self.stack.channels.index(channel)

    @property
    def object_settings(self) -> ObjectSettings:
        """Return the finder's settings for the objects. None of them applies to cells without nuclei."""
        options = {} if self.has_no_nuclei else self.recipe.subset(ObjectSettings)
        return ObjectSettings.checked(options | {"channel": self.channel_of("objects")})

    @property
    def settings_of_all_nuclei(self) -> ObjectSettings | None:
        """Return the settings that find the nuclei that are left out too, or None if cells do not depend on those."""
        has_own_stain = self.channel_of("cells") not in (None, self.channel_of("objects"))
        if not (self.finds_objects and has_own_stain and len(self.stack.channels) > 1):
            return None
        kept = self.object_settings.model_dump(include={"channel", "polarity", "diameter", "elongation"})
        return ObjectSettings(**kept)

    @property
    def spot_settings(self) -> SpotSettings:
        return SpotSettings.checked(self.recipe.subset(SpotSettings) | {"spot_channel": self.channel_of("spots")})

    @property
    def cell_settings(self) -> CellSettings:
        return CellSettings.checked(self.recipe.subset(CellSettings) | {"cell_channel": self.channel_of("cells")})

    def given_objects(self, frame: Frame, region: Region | None = None) -> np.ndarray:
        """Return the other program's labels in a region of a frame, or by default in all of it.

        Like our own objects, they end at the mask, beyond which nothing is restored.
        """
        assert self.objects is not None
        labels = load_objects(self.objects, self.stack, frame, region or full_region(self.image_shape))
        if self.mask is not None and self.is_local:
            labels *= load_mask(self.stack, self.mask, frame, region)
        return labels

    def find(self, result: Result, frame: Frame, region: Region | None = None) -> Found:
        """Return the objects or the segments of the result on a frame, or on a region of it.

        Classes depend on all frames; see `levels`.
        """
        if self.recipe.takes_objects:
            labels = self.given_objects(frame, region)
            return Found(labels, warnings=about_one_number(labels))
        if self.recipe.output == "segments":
            return Found(result.labels)
        if not self.recipe.has_labels:
            return Found(np.zeros(result.labels.shape, np.int32))
        if self.has_no_nuclei:
            return cells.find_from_membranes(result, self.channel_of("objects"))
        return find(result, self.object_settings)

    def without_spots(self) -> "Job":
        return replace(self, recipe=self.recipe.changed(spot_channel=None))

    def find_related(
        self, result: Result, objects: np.ndarray, frame: Frame, region: Region | None = None
    ) -> tuple[Related, Findings]:
        """Return the cells of these objects and the spots, as far as the recipe asks, and what was found out."""
        related: Related = {}
        findings = Findings({}, [])
        if "cells" in self.related:
            visible = self.given_objects(frame, region) if self.recipe.takes_objects else objects
            if of_all_nuclei := self.settings_of_all_nuclei:
                visible = find(result, of_all_nuclei).labels
            grown = cells.grow(result, objects, visible, self.cell_settings)
            related["cells"] = grown.labels
            findings.warnings.extend(grown.warnings)
        if "spots" in self.related:
            related["spots"], findings.settings["spot_threshold"] = spots.detect(result, self.spot_settings)
        return related, findings

    def finder_image(self, result: Result) -> FinderImage:
        """Return the picture in which the objects are found."""
        return finder_image_of(solution_of(result), self.channel_of("objects"))

    def picture(self, result: Result, listener: Listener | None, details: Sequence[Detail] | None = None) -> np.ndarray:
        """Return the deblurred picture, in float32 with channels first."""
        return make_picture(result, self.recipe.smoothness, listener, details).astype(np.float32, copy=False)
