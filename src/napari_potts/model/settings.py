"""The default, range and help text of each setting, for the widget, the command line and saved files."""

from typing import Annotated, Any, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field, field_validator, model_validator

from napari_potts.basics.validation import Shifts, Sizes, StrictModel, when_empty

OFF = "off"  # the word for an infinite bound, since a command line takes -inf for a flag
FEWEST_CLASSES = 2
MOST_CLASSES = 32  # that are found; the search takes time with the cube of their number
HIGHEST_CLASS = 65535  # so that labels fit into 16 bits
_Bound = Annotated[float, Field(allow_inf_nan=True)] | None
#: The lowest and the highest value. None is automatic, and an infinite bound is none.
Bounds = tuple[_Bound, _Bound]


class ProblemSettings(NamedTuple):
    """Holds those settings that define the energy, and nothing of the preset.

    `noise` and `bounds` have an entry for all channels or one for each, and so has `normalize` if it gives levels.
    With `is_exact` the data is taken in float64 as it is, and nothing about it is chosen but γ.
    """

    gamma: float | None
    diameter: float | None
    classes: int | None
    noise: tuple[str, ...] | None
    presmooth: bool | None
    background: str
    saturation: float | None
    bounds: tuple[Bounds, ...]
    normalize: bool | tuple[tuple[float, ...], ...]
    is_exact: bool

    @property
    def is_normalised(self) -> bool:
        return self.normalize is not False

    def for_each_channel(self, name: str, channels: int) -> tuple[Any, ...]:
        """Return the entry of a setting for each channel."""
        entries = getattr(self, name)
        if len(entries) not in (1, channels):
            raise ValueError(
                f"{name} has {len(entries)} entries for {channels} channels. Give one for all, or one for each channel."
            )
        return tuple(entries) * (channels // len(entries))

    def noise_kinds(self, channels: int) -> tuple[str | None, ...]:
        return (None,) * channels if self.noise is None else self.for_each_channel("noise", channels)

    def keywords(self) -> dict[str, Any]:
        """Return these settings as `solve` takes them. Entries that are equal for all channels are given once."""
        values = {name: value for name, value in self._asdict().items() if name != "is_exact"}
        for name in ("noise", "bounds", "normalize"):
            if isinstance(entries := values[name], tuple):
                values[name] = entries[0] if len(set(entries)) == 1 else list(entries)
        return values


class _Diameter(StrictModel):
    """Holds the one setting that both the solver and the object finder read."""

    diameter: float | None = Field(
        default=None,
        ge=1,
        le=1e5,
        title="Diameter (pixels)",
        description="The diameter of a typical object, along x. It decides, for example, whether cells or the spots "
        "in them are found. A small diameter lowers the automatic γ. Default: from the image.",
    )


class _ClassCount(StrictModel):
    """Holds the one setting that both the solver and the finder of classes read."""

    classes: int | None = Field(
        default=None,
        ge=FEWEST_CLASSES,
        le=MOST_CLASSES,
        title="Number of classes",
        description="How many classes the segments are grouped into. The automatic γ then keeps their thin parts. "
        "Default: from the image.",
    )


class SolverSettings(_Diameter, _ClassCount):
    """Holds the settings that define the energy and its minimisation. None leaves a setting to the preset."""

    gamma: float | None = Field(
        default=None,
        ge=0,
        title="Border cost γ",
        description="The penalty for each pixel of border between segments. Higher gives fewer, larger segments; "
        "lower keeps more detail and more noise. Default: from the data.",
    )
    preset: Literal["fast", "balanced", "best", "algorithm2", "paper"] = Field(
        default="balanced",
        title="Preset",
        description="fast: for previews. balanced: for most work. best: slower, and reaches the lowest energy. "
        "algorithm2: only Algorithm 2 of Kiefer et al. and refinement, to study its settings. "
        "paper: Algorithm 2 exactly as published.",
    )
    method: Literal["penalty", "relaxed", "admm", "none"] | None = Field(
        default=None,
        title="Method",
        description="The algorithm that minimises the energy. penalty: Algorithm 2 of Kiefer et al. "
        "relaxed: their Algorithm 1. admm: ADMM, as in Storath et al. 2015. none: only refine the start.",
        json_schema_extra=when_empty("as in the preset"),
    )
    neighbourhood: Literal["axes", "diagonal", "knight"] = Field(
        default="diagonal",
        title="Neighbourhood",
        description="The directions in which borders are measured. axes has the fewest, and knight (2-D only) the "
        "most. More directions give rounder shapes and take longer.",
    )
    coupling: Literal["full", "cyclic"] = Field(
        default="full",
        title="Coupling",
        description="The solver keeps a copy of the image for each direction. "
        "full: each copy is tied to all others. cyclic: only to the next.",
    )
    rho0: float | None = Field(
        default=None,
        gt=0,
        le=1e9,
        title="First penalty ρ₀",
        description="How firmly Algorithm 2 ties the directions together at first. Lower lets borders move further.",
    )
    tau: float | None = Field(
        default=None,
        gt=1,
        le=1e3,
        title="Penalty growth τ",
        description="The factor by which ρ grows in each round. Nearer 1 is slower and more thorough.",
    )
    eta: float | None = Field(
        default=None,
        gt=0,
        title="Inner strictness η",
        description="A round ends when a step is shorter than 1/(η·ρ·L). Higher takes more steps in each round.",
    )
    step_relaxation: float | None = Field(
        default=None,
        gt=0,
        le=1,
        title="Step relaxation λ",
        description="Below 1, the first steps of each round are longer than is safe: quicker, but they can diverge.",
    )
    max_inner_steps: int | None = Field(
        default=None, ge=1, title="Steps in a round", description="The most steps that Algorithm 2 takes at one ρ."
    )
    epsilon: float | None = Field(
        default=None,
        gt=0,
        title="Tolerance ε",
        description="The distance that Algorithm 1 allows between the directions' copies. Default: to suit the blur.",
    )
    mu0: float | None = Field(
        default=None,
        gt=0,
        le=1e3,
        title="First ADMM penalty μ₀",
        description="How firmly ADMM ties the directions together at first. Lower starts from coarser shapes.",
    )
    mu_growth: float | None = Field(
        default=None, gt=1, le=1e3, title="ADMM growth", description="The factor by which μ grows in each ADMM step."
    )
    init: Literal["zero", "adjoint", "filled", "landweber", "cg", "admm", "widefield"] | None = Field(
        default=None,
        title="Start",
        description="The image to start from. zero: black. adjoint: Aᵀf, the data blurred once more. "
        "filled: the same, with gaps filled. landweber: 1000 steps of Landweber deconvolution. cg: 20 steps of "
        "conjugate gradients. admm: a run of ADMM. widefield: segments of a Richardson–Lucy deconvolution.",
        json_schema_extra=when_empty("as in the preset"),
    )
    tol: float | None = Field(
        default=None,
        gt=0,
        title="Stop at",
        description="Stop when the copies of the image, one for each direction, differ by less than this fraction.",
    )
    max_iterations: int = Field(
        default=100_000, ge=1, title="Most steps", description="Stop iterating after this many steps, converged or not."
    )
    refine: bool | None = Field(
        default=None,
        title="Refine",
        description="Finish by merging and splitting segments and moving their borders, where that lowers the energy.",
        json_schema_extra=when_empty("as in the preset"),
    )
    refit: bool = Field(
        default=False,
        title="Refit values",
        description="Give each segment the intensity that fits the data best (least squares). Refine does this anyway.",
    )
    noise: Literal["gaussian", "shot", "impulse"] | None = Field(
        default=None,
        title="Noise",
        description="gaussian: equally strong everywhere. shot: stronger in bright parts, as in photon counts. "
        "impulse: single pixels are far off, as with hot pixels. Default: detected from the image.",
        json_schema_extra=when_empty("from the image"),
    )
    presmooth: bool | None = Field(
        default=None,
        title="Smooth first",
        description="Find the borders on slightly smoothed data, and forbid segments of a few pixels. Default: for a "
        "sharp image with strong noise, unless the noise is set to gaussian.",
        json_schema_extra=when_empty("from the image"),
    )
    background: Literal["none", "smooth"] = Field(
        default="none",
        title="Background",
        description="smooth: estimate a slowly varying background, such as out-of-focus light or uneven "
        "illumination, and subtract it from the result.",
    )
    saturation: float | None = Field(
        default=None,
        title="Saturation level",
        description="The value at which the camera saturates, such as 4095 for 12 bits. "
        "Pixels at or above it count as at least this bright.",
        json_schema_extra=when_empty("none"),
    )
    bounds: Bounds = Field(
        default=(None, None),
        title="Value bounds",
        description="The lowest and highest intensity in the restored image, in the data's units. "
        "Default: under blur, limits that prevent single pixels of extreme value. off: no limit.",
    )

    @field_validator("bounds", mode="before")
    @classmethod
    def _off_is_infinite(cls, bounds: object) -> object:
        if not isinstance(bounds, list | tuple) or len(bounds) != 2:
            return bounds
        pairs = zip(bounds, (-np.inf, np.inf), strict=True)
        return [infinite if isinstance(bound, str) and bound.lower() == OFF else bound for bound, infinite in pairs]

    @model_validator(mode="after")
    def _bounds_are_ordered(self) -> Self:
        low, high = self.bounds
        if not (low is None or low < np.inf) or not (high is None or high > -np.inf):
            raise ValueError(f"The bounds are {low} and {high}. Give numbers, or −inf and inf for none.")
        if low is not None and high is not None and low > high:
            raise ValueError(f"The lower bound {low:g} is above the upper bound {high:g}. Swap them.")
        return self

    def of_problem(self, normalize: object = True) -> ProblemSettings:
        """Return the settings of the problem. This is the one place where the preset "paper" says anything about it."""
        return ProblemSettings(
            gamma=self.gamma,
            diameter=self.diameter,
            classes=self.classes,
            noise=self.noise and (self.noise,),
            presmooth=self.presmooth,
            background=self.background,
            saturation=self.saturation,
            bounds=(self.bounds,),
            normalize=bool(normalize) if isinstance(normalize, bool | np.bool_) else _checked_levels(normalize),
            is_exact=self.preset == "paper",
        )


def _checked_levels(normalize: object) -> tuple[tuple[float, ...], ...]:
    levels = np.atleast_2d(np.array(normalize, float))
    if levels.shape[1:] != (2,) or not np.isfinite(levels).all() or (np.diff(levels) < 0).any():
        raise ValueError(
            f"normalize is {normalize!r}. Give True, False, (low, high), or one such pair for each channel."
        )
    return tuple(map(tuple, levels.tolist()))


class ObjectSettings(_Diameter):
    """Holds the settings by which segments become objects."""

    elongation: float | None = Field(
        default=None,
        ge=1,
        le=100,
        title="Elongation",
        description="The length of a typical object divided by its width, so that rods and long nuclei are not split. "
        "Default: from the image.",
    )
    polarity: Literal["bright", "dark", "auto"] = Field(
        default="bright",
        title="Objects are",
        description="Whether objects are brighter or darker than their background. auto: detect it from the image.",
    )
    channel: int | None = Field(
        default=None,
        ge=0,
        title="Objects in",
        description="The channel, counted from 0, that shows the objects. Default: the mean of all channels.",
        json_schema_extra=when_empty("mean of all"),
    )
    sensitivity: float = Field(
        default=0.5, ge=0, le=1, title="Sensitivity", description="Higher finds dimmer objects and widens outlines."
    )
    min_size: int | None = Field(
        default=None,
        ge=0,
        title="Minimum size (pixels)",
        description="Objects of fewer pixels are dropped. Default: about a sixth of the typical object.",
    )
    splitting: float = Field(
        default=0.5, ge=0, le=1, title="Splitting", description="Higher splits more touching objects. 0: never split."
    )
    max_size: int | None = Field(
        default=None,
        ge=1,
        title="Maximum size (pixels)",
        description="Objects of more pixels are dropped.",
        json_schema_extra=when_empty("none"),
    )
    keep_border: bool = Field(
        default=True, title="Keep objects at the border", description="Keep objects that touch the edge of the image."
    )
    rim: Shifts | None = Field(
        default=None,
        title="Rim (pixels)",
        description="Move all outlines outwards, or inwards if negative: one width, or one for each axis (z, y, x).",
        json_schema_extra=when_empty("none"),
    )

    @model_validator(mode="after")
    def _sizes_are_ordered(self) -> Self:
        if self.min_size is not None and self.max_size is not None and self.min_size > self.max_size:
            raise ValueError(f"The minimum size {self.min_size} is above the maximum size {self.max_size}. Swap them.")
        return self


class ClassSettings(_ClassCount):
    """Holds the settings by which segments become classes."""

    class_levels: tuple[tuple[float, ...], ...] | None = Field(
        default=None,
        title="Levels",
        description="The typical intensities of the classes, which then hold for every image. A segment goes to the "
        "nearest. Default: found in each image or movie.",
    )
    class_scales: Sizes | None = Field(
        default=None,
        title="Channel ranges",
        description="For each channel, the range in which distances from the levels are measured. Default: all equal.",
    )
    class_names: tuple[str, ...] | None = Field(
        default=None, title="Class names", description="The names of the classes 1, 2 and so on, for the tables."
    )

    @field_validator("class_levels")
    @classmethod
    def _levels_are_complete(cls, rows: tuple[tuple[float, ...], ...] | None) -> tuple[tuple[float, ...], ...] | None:
        """Check the rows, each of which is the number of a class and then a value for each channel."""
        if rows is None:
            return None
        if len({len(row) for row in rows}) > 1 or any(len(row) < 2 for row in rows):
            raise ValueError("give each level its class, and the same number of channels")
        if not all(row[0].is_integer() and 1 <= row[0] <= HIGHEST_CLASS for row in rows):
            raise ValueError(f"number the classes with whole numbers from 1 to {HIGHEST_CLASS}")
        if len({row[0] for row in rows}) < FEWEST_CLASSES:
            raise ValueError("give levels for at least two classes")
        return rows

    def class_name(self, number: int) -> str:
        names = self.class_names or ()
        return (names[number - 1] if number <= len(names) else "") or f"class {number}"


class CellSettings(StrictModel):
    """Holds the settings by which cells are grown from their nuclei."""

    cell_channel: int | None = Field(
        default=None,
        ge=0,
        title="Cell channel",
        description="The channel, counted from 0, that shows whole cells. The objects are then their nuclei.",
        json_schema_extra=when_empty("no cells"),
    )
    cell_stain: Literal["cytoplasm", "membrane", "membrane_only"] = Field(
        default="cytoplasm",
        title="Cell stain",
        description="cytoplasm: the cell channel fills the cells. membrane: it outlines them. "
        "membrane_only: it outlines them and no nuclei are stained, so the objects are the cells.",
    )
    cell_sensitivity: float = Field(
        default=0.5, ge=0, le=1, title="Cell sensitivity", description="Higher takes dimmer cytoplasm into the cells."
    )
    cell_distance: float | None = Field(
        default=None,
        gt=0,
        le=1e5,
        title="Cell reach (pixels)",
        description="How far a cell may extend from its nucleus. "
        "Without a cell channel, this gives a ring of that width around each nucleus.",
        json_schema_extra=when_empty("no limit"),
    )

    @property
    def grows_cells(self) -> bool:
        """Return whether the objects are nuclei, round which cells are grown."""
        return self.cell_stain != "membrane_only" and (self.cell_channel, self.cell_distance) != (None, None)


class SpotSettings(StrictModel):
    """Holds the settings for finding the spots that are counted in each cell."""

    spot_channel: int | None = Field(
        default=None,
        ge=0,
        title="Spot channel",
        description="The channel, counted from 0, whose spots are counted in each cell or, without cells, each object.",
        json_schema_extra=when_empty("no spots"),
    )
    spot_diameter: float = Field(
        default=4, ge=1, le=1e5, title="Spot diameter (pixels)", description="The diameter of a typical spot, along x."
    )
    spot_sensitivity: float = Field(
        default=0.5, ge=0, le=1, title="Spot sensitivity", description="Higher finds dimmer spots."
    )
    spot_threshold: float | None = Field(
        default=None,
        gt=0,
        title="Spot threshold",
        description="The least strength of a spot, in the image's units: about half its peak above its surroundings. "
        "Set it to compare counts between images. Default: from each image's noise and the spot sensitivity.",
        json_schema_extra=when_empty("from each image"),
    )
