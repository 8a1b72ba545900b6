"""All that a user sets, in a form that can be saved: the widget's state, and the command line's."""

from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field

from napari_potts.model.settings import ObjectSettings, SolverSettings, StrictModel


def _as_list(value: Any) -> Any:
    return [value] if isinstance(value, int | float) else value


Widths = Annotated[tuple[Annotated[float, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]
Sizes = Annotated[tuple[Annotated[float, Field(gt=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]
Indices = Annotated[tuple[Annotated[int, Field(ge=0)], ...], BeforeValidator(_as_list), Field(min_length=1)]


class OperatorSettings(StrictModel):
    """The forward model A."""

    operator: Literal["identity", "gaussian", "psf", "widefield", "confocal", "motion", "radon"] = Field(
        default="identity", title="Blur A", description="What happened to the sharp image on its way to the data."
    )
    sigma: Widths = Field(
        default=(2.0,),
        title="Width σ",
        description="The Gaussian's standard deviation: one for all axes, or one each (z, y, x).",
    )
    sigma_unit: Literal["pixels", "physical"] = Field(
        default="pixels", title="σ is in", description="physical: in the unit of the pixel size, normally µm."
    )
    psf_file: str | None = Field(
        default=None,
        title="Measured PSF",
        description="An image of a bead: one for all channels, or with a channel for each.",
    )
    psf_spacing: Sizes | None = Field(
        default=None,
        title="PSF pixel size",
        description="Default: its own calibration, or else the image's pixel size.",
    )
    numerical_aperture: float = Field(
        default=1.4, gt=0, le=2, title="Aperture NA", description="As engraved on the objective."
    )
    wavelength: float = Field(
        default=520, ge=100, le=5000, title="Wavelength λ (nm)", description="Of the emitted light."
    )
    refractive_index: float = Field(
        default=1.515, ge=1, le=3, title="Immersion index n", description="Air 1.0, water 1.33, oil 1.515."
    )
    motion_length: float = Field(
        default=15, ge=0, le=2000, title="Length (pixels)", description="How far the image moved during the exposure."
    )
    motion_angle: float = Field(
        default=0,
        ge=-360,
        le=360,
        title="Angle (°)",
        description="The direction of motion, anticlockwise from horizontal.",
    )
    angles: tuple[float, ...] | None = Field(
        default=None,
        title="Angles (°)",
        description="One for each row of the sinogram. Default: evenly spread over 180°.",
    )
    rotation_centre: float | None = Field(
        default=None, ge=0, title="Rotation centre", description="The detector column of the axis. Default: the middle."
    )


class Recipe(OperatorSettings, ObjectSettings, SolverSettings):
    axes: str | None = Field(
        default=None,
        title="Axes",
        description="A letter for each axis: T time, P position, C channels, Z depth, Y, X. Default: from the file.",
    )
    spacing: Sizes | None = Field(
        default=None, title="Pixel size (µm)", description="One size for each of (z,) y, x. Default: from the file."
    )
    channels: Indices | None = Field(
        default=None, title="Channels", description="The channels to solve together, counted from 0. Default: all."
    )
    mask_file: str | None = Field(
        default=None,
        title="Mask",
        description="An image with the data's spatial shape. Pixels where it is 0 are ignored.",
    )
    normalize: bool = Field(
        default=True,
        title="Normalise",
        description="Scale intensities to about 0–1 first, so that one γ suits any camera.",
    )
    output: Literal["objects", "segments"] = Field(
        default="objects",
        title="Labels show",
        description="objects: things on a background of 0. segments: every region of the partition.",
    )

    def subset(self, model: type[StrictModel]) -> dict[str, Any]:
        """The values of one of the base classes' settings that differ from their defaults."""
        return self.model_dump(include=set(model.model_fields), exclude_defaults=True)

    def changed(self, **values: Any) -> "Recipe":
        return Recipe.checked({**self.model_dump(), **values})
