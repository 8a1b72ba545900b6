"""Each parameter's default, range and help text. The widget, the command line and saved files all read these."""

from typing import Literal, Self

from pydantic import Field, model_validator

from napari_potts.validation import Shifts, StrictModel, when_empty


class _Diameter(StrictModel):
    """The one setting that both the solver and the object finder read."""

    diameter: float | None = Field(
        default=None,
        ge=1,
        le=1e5,
        title="Diameter (pixels)",
        description="Of a typical object, along x. It chooses between a cell and the spots in it, "
        "and a small one lowers the automatic γ. Default: from the image.",
    )


class SolverSettings(_Diameter):
    """How the energy is defined and minimised. None leaves a setting to the preset."""

    gamma: float | None = Field(
        default=None,
        ge=0,
        title="Border cost γ",
        description="The price of one pixel of border. Higher gives fewer, larger segments. Default: from the data.",
    )
    preset: Literal["fast", "balanced", "best", "algorithm2", "paper"] = Field(
        default="balanced",
        title="Preset",
        description="fast: for previews. balanced: for most work. best: lowest energy. "
        "algorithm2: Algorithm 2 takes every step, so that its schedule shows. paper: Algorithm 2 as published.",
    )
    method: Literal["penalty", "relaxed", "admm"] | None = Field(
        default=None,
        title="Method",
        description="penalty: Algorithm 2. relaxed: Algorithm 1. admm: Storath et al. 2015.",
        json_schema_extra=when_empty("as in the preset"),
    )
    neighbourhood: Literal["axes", "diagonal", "knight"] = Field(
        default="diagonal",
        title="Neighbourhood",
        description="Directions in which borders are measured. "
        "More give rounder shapes and take longer; knight is 2-D only.",
    )
    coupling: Literal["full", "cyclic"] = Field(
        default="full",
        title="Coupling",
        description="Tie each direction's copy of the image to all others, or to the next.",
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
    init: Literal["zero", "adjoint", "landweber", "cg", "admm"] | None = Field(
        default=None,
        title="Start",
        description="Start from zero, Aᵀf, 1000 Landweber steps, 20 steps of conjugate gradients, or an ADMM pass.",
        json_schema_extra=when_empty("as in the preset"),
    )
    tol: float | None = Field(
        default=None,
        gt=0,
        title="Stop at",
        description="Stop when the directions' copies differ by less than this fraction.",
    )
    max_iterations: int = Field(
        default=100_000, ge=1, title="Most steps", description="Stop iterating after this many steps, converged or not."
    )
    refine: bool | None = Field(
        default=None,
        title="Refine",
        description="Finish by merging, splitting and moving borders while the energy falls.",
        json_schema_extra=when_empty("as in the preset"),
    )
    refit: bool = Field(
        default=False,
        title="Refit values",
        description="Give the segments their least-squares values. Refining does so anyway.",
    )
    noise: Literal["gaussian", "shot", "impulse"] | None = Field(
        default=None,
        title="Noise",
        description="gaussian: the same everywhere. shot: it grows with the light, as in counts of photons. "
        "impulse: some pixels are far off. Default: as the image shows.",
        json_schema_extra=when_empty("from the image"),
    )
    background: Literal["none", "smooth"] = Field(
        default="none",
        title="Background",
        description="smooth: fit a slowly varying field, such as haze or uneven light, and leave it out of the image.",
    )
    saturation: float | None = Field(
        default=None,
        title="Saturation level",
        description="Pixels at or above this value, such as 4095 for 12 bits, only say that it is at least so bright.",
        json_schema_extra=when_empty("none"),
    )
    bounds: tuple[float | None, float | None] = Field(
        default=(None, None),
        title="Value bounds",
        description="The lowest and highest restored value, in the data's units. "
        "Default: limits that stop spikes under blur.",
    )

    @model_validator(mode="after")
    def _bounds_are_ordered(self) -> Self:
        low, high = self.bounds
        if low is not None and high is not None and low > high:
            raise ValueError(f"The lower bound {low:g} is above the upper bound {high:g}. Swap them.")
        return self


class ObjectSettings(_Diameter):
    """How segments become objects."""

    elongation: float | None = Field(
        default=None,
        ge=1,
        le=100,
        title="Elongation",
        description="The length of a typical object over its width, so that rods and long nuclei stay whole. "
        "Default: from the image.",
    )
    polarity: Literal["bright", "dark", "auto"] = Field(
        default="bright",
        title="Objects are",
        description="Whether objects are brighter or darker than their background. auto: as the image shows.",
    )
    channel: int | None = Field(
        default=None,
        ge=0,
        title="Channel",
        description="The channel, counted from 0, that shows the objects. Default: their mean.",
        json_schema_extra=when_empty("mean of all"),
    )
    sensitivity: float = Field(
        default=0.5, ge=0, le=1, title="Sensitivity", description="Higher keeps dimmer objects and more of their rims."
    )
    min_size: int | None = Field(
        default=None,
        ge=0,
        title="Minimum size (pixels)",
        description="Objects of fewer pixels are dropped. Default: about a sixth of the typical object.",
    )
    splitting: float = Field(
        default=0.5, ge=0, le=1, title="Splitting", description="How readily touching objects are parted. 0: never."
    )
    max_size: int | None = Field(
        default=None,
        ge=1,
        title="Maximum size (pixels)",
        description="Objects of more pixels are dropped.",
        json_schema_extra=when_empty("none"),
    )
    keep_border: bool = Field(
        default=True, title="Keep objects at the border", description="Keep the objects that the image's edge cuts."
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


class CellSettings(StrictModel):
    """How nuclei become whole cells."""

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
        description="cytoplasm: that channel fills the cells. membrane: it outlines them. "
        "membrane_only: it outlines them and there are no nuclei, so that the objects are the cells.",
    )
    cell_distance: float | None = Field(
        default=None,
        gt=0,
        le=1e5,
        title="Cell reach (pixels)",
        description="The furthest that a cell reaches from its nucleus. Without a cell channel, this gives a ring.",
        json_schema_extra=when_empty("no limit"),
    )

    @property
    def grows_cells(self) -> bool:
        """Whether the objects are nuclei, round which cells are grown."""
        return self.cell_stain != "membrane_only" and (self.cell_channel, self.cell_distance) != (None, None)


class SpotSettings(StrictModel):
    """How the spots are found that are counted in each cell."""

    spot_channel: int | None = Field(
        default=None,
        ge=0,
        title="Spot channel",
        description="The channel, counted from 0, whose spots are counted in each cell, or else in each object.",
        json_schema_extra=when_empty("no spots"),
    )
    spot_diameter: float = Field(
        default=4, ge=1, le=1e5, title="Spot diameter (pixels)", description="Of a typical spot, along x."
    )
    spot_sensitivity: float = Field(
        default=0.5, ge=0, le=1, title="Spot sensitivity", description="Higher keeps dimmer spots."
    )
