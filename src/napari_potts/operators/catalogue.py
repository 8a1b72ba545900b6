"""The operators that the widget and the command line offer.

To add one, decorate a subclass of `Choice` with `@offered`: its fields become flags, controls and saved settings.
Operators are imported where they are built, so that `--help` need not wait for numba.
"""

from abc import abstractmethod
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Literal, TypeVar

import numpy as np
from pydantic import Field

from napari_potts.basics.shapes import Shape
from napari_potts.basics.validation import Sizes, StrictModel, Widths, when_empty
from napari_potts.operators.base import Operator

if TYPE_CHECKING:
    from napari_potts.operators.convolution import Border
    from napari_potts.operators.optics import Microscope

NO_PSF = "No PSF is chosen. Choose the image of a bead (--psf-file), or another kind of blur."
NANOMETRES = 1000  # in a micrometre
#: The defaults for optical parameters that neither the user nor the file gives: an oil objective, and green light.
USUAL_OPTICS = {"numerical_aperture": 1.4, "wavelength": 520.0, "refractive_index": 1.515}
USUAL_PINHOLE = 1.0  # Airy units
LEAST_EXCITATION = 0.7  # of the emitted wavelength; hardly any dye has a larger Stokes shift
EXCITATION = "excitation_wavelength"  # the optical parameter that only a file can give


@dataclass(frozen=True)
class Setup:
    """A setup holds the properties of the data that are needed to build an operator.

    Attributes
    ----------
    shape
        The shape of one channel of one frame.
    micrometres
        The pixel size along each axis, if it is known in µm.
    beads
        Images of a measured PSF: one for all channels, or one for each.
    bead_spacing
        The pixel size of the beads, if it is in the same unit as the image's.
    stated
        For each channel that is solved, the `USUAL_OPTICS`, the pinhole and the `EXCITATION`, as far as its file
        states them.
    spacing
        The pixel size in any unit.
    estimated_blur
        The σ that was estimated from the image, in pixels along each axis, if the operator needs it.
    """

    shape: Shape
    micrometres: tuple[float, ...] | None = None
    beads: Sequence[np.ndarray] = ()
    bead_spacing: tuple[float, ...] | None = None
    stated: Sequence[dict[str, float | None]] = ({},)
    spacing: tuple[float, ...] | None = None
    estimated_blur: tuple[float, ...] = ()

    @property
    def is_volume(self) -> bool:
        return len(self.shape) == 3 and self.shape[0] > 1


class Choice(StrictModel):
    """A choice is one kind of operator, with its settings as fields."""

    #: The value of the setting `operator`, and its entry in the widget's list.
    name: ClassVar[str]
    title: ClassVar[str]
    #: Settings whose flags choose this operator, unless --operator is given.
    implied_by: ClassVar[tuple[str, ...]] = ()
    #: Whether the operator blurs, so that there is a PSF to show.
    has_psf: ClassVar[bool] = True
    #: Whether an estimate of σ can take the operator's place.
    has_sigma: ClassVar[bool] = False
    #: Whether the operator is built from `Setup.beads`.
    needs_beads: ClassVar[bool] = False
    #: Whether the operator is built from `Setup.estimated_blur`.
    needs_estimate: ClassVar[bool] = False

    @abstractmethod
    def build(self, setup: Setup) -> list[Operator]:
        """Return one operator for all channels, or one for each."""

    def code(self, setup: Setup, beads: Sequence[str]) -> list[str]:
        """Return `build` as Python expressions, which may use `potts` and `np`. `beads` has one for each bead."""
        return [f"potts.{operator!r}" for operator in self.build(setup)]

    def optics(self, setup: Setup) -> list[dict[str, float]]:
        """Return the optical parameters in use, if any: one set for all channels, or one for each."""
        return []

    def guesses(self, setup: Setup) -> dict[str, float]:
        """Return the settings that neither the user nor the file gives, with the defaults that are used."""
        return {}

    def warnings(self, setup: Setup) -> list[str]:
        """Return a warning for each setting that had to be guessed."""
        return [
            f"The file does not state its {name.replace('_', ' ')}, so {value:g} is taken. "
            f"Set the true one (--{name.replace('_', '-')})."
            for name, value in self.guesses(setup).items()
        ]

    @property
    def bead_file(self) -> str | None:
        """Return the file that `Setup.beads` come from, if any."""
        return None


CHOICES: dict[str, type[Choice]] = {}
_Offered = TypeVar("_Offered", bound=type[Choice])


def offered(choice: _Offered) -> _Offered:
    """Register a kind of operator."""
    CHOICES[choice.name] = choice
    return choice


@offered
class IdentityChoice(Choice):
    name = "identity"
    title = "None"
    has_psf = False
    has_sigma = True

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.identity import Identity

        return [Identity()]


@offered
class EstimatedChoice(Choice):
    name = "estimated"
    title = "Estimated"
    needs_estimate = True
    has_sigma = True

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.gaussian import GaussianBlur

        return [GaussianBlur(setup.estimated_blur)]


class _BorderChoice(Choice):
    """This is the base of the blurs whose border can be chosen."""

    border: Literal["mirror", "empty", "unknown"] | None = Field(
        default=None,
        title="Beyond the image",
        description="unknown: more of the specimen, which is estimated too. mirror: its mirror image. "
        "empty: nothing. Default: empty with much out-of-focus light, as in a widefield stack, unknown under a wide "
        "blur, and else mirror.",
    )

    def _chosen_border(self, setup: Setup, plain: Operator) -> "Border":
        """Return the user's border, or else one that suits `plain`, which is the operator with the border "auto"."""
        plain = plain.on_grid(setup.spacing)
        return self.border or ("unknown" if not plain.loses_light and plain.is_wide(setup.shape) else "auto")


@offered
class GaussianChoice(_BorderChoice):
    name = "gaussian"
    title = "Gaussian"
    implied_by = ("sigma",)
    has_sigma = True

    sigma: Widths = Field(
        default=(2.0,),
        title="Width σ",
        description="The Gaussian's standard deviation: one for all axes, or one each (z, y, x).",
    )
    sigma_unit: Literal["pixels", "physical"] = Field(
        default="pixels", title="σ is in", description="physical: in the unit of the pixel size, normally µm."
    )

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.gaussian import GaussianBlur

        mirrored = GaussianBlur(self.sigma, physical=self.sigma_unit == "physical")
        if self._chosen_border(setup, mirrored) == "unknown":
            return [GaussianBlur(self.sigma, physical=mirrored.physical, border="unknown")]
        return [mirrored]

    def warnings(self, setup: Setup) -> list[str]:
        is_ignored = self.border == "empty"
        return ["A Gaussian has no empty border, so the image is mirrored. Choose another (--border)."] * is_ignored


@offered
class MeasuredChoice(_BorderChoice):
    name = "psf"
    title = "Measured PSF"
    implied_by = ("psf_file",)
    needs_beads = True

    psf_file: str | None = Field(
        default=None,
        title="Measured PSF",
        description="An image of a bead: one for all channels, or with a channel for each.",
    )
    psf_spacing: Sizes | None = Field(
        default=None,
        title="PSF pixel size",
        description="Default: its own calibration, or else the image's pixel size.",
        json_schema_extra=when_empty("from its layer"),
    )

    @property
    def bead_file(self) -> str | None:
        return self.psf_file

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.convolution import Convolution

        if not setup.beads:
            raise ValueError(NO_PSF)
        spacing = self.psf_spacing or setup.bead_spacing
        border = self._border(setup)
        return [Convolution(bead, spacing=spacing, border=border) for bead in setup.beads]

    def _border(self, setup: Setup) -> "Border":
        from napari_potts.operators.convolution import Convolution

        if self.border:  # preparing a bead takes a while
            return self.border
        spacing = self.psf_spacing or setup.bead_spacing
        return self._chosen_border(setup, Convolution(setup.beads[0], spacing=spacing, border="auto"))

    def code(self, setup: Setup, beads: Sequence[str]) -> list[str]:
        spacing = self.psf_spacing or setup.bead_spacing
        border = self._border(setup)
        return [f"potts.Convolution({bead}, spacing={spacing}, border={border!r})" for bead in beads]


class _ObjectiveChoice(_BorderChoice):
    """This is the base of the blurs whose PSF is computed from the objective's optical parameters."""

    microscope: ClassVar["Microscope"]
    usual: ClassVar[dict[str, float]] = USUAL_OPTICS

    numerical_aperture: float | None = Field(
        default=None,
        gt=0,
        le=2,
        title="Aperture NA",
        description="As engraved on the objective. Default: from the file.",
        json_schema_extra=when_empty("from the file"),
    )
    wavelength: float | None = Field(
        default=None,
        ge=100,
        le=5000,
        title="Wavelength λ (nm)",
        description="The wavelength of the emitted light. Default: from the file, for each channel.",
        json_schema_extra=when_empty("from the file"),
    )
    refractive_index: float | None = Field(
        default=None,
        ge=1,
        le=3,
        title="Immersion index n",
        description="Air 1.0, water 1.33, oil 1.515. Default: from the file.",
        json_schema_extra=when_empty("from the file"),
    )
    specimen_index: float | None = Field(
        default=None,
        ge=1,
        le=3,
        title="Specimen index",
        description="The refractive index of the specimen, such as 1.33 in water. Default: as the immersion medium.",
        json_schema_extra=when_empty("as the immersion"),
    )
    specimen_depth: float | None = Field(
        default=None,
        ge=0,
        le=1000,
        title="Depth (µm)",
        description="How far the objects lie below the coverslip, if the indices differ. Default: half of the stack.",
        json_schema_extra=when_empty("half of the stack"),
    )

    def _known(self, stated: dict[str, float | None]) -> dict[str, float]:
        """Return the user's optical parameters, completed by the file's, except an index too low for the aperture."""
        parameters = stated | self.model_dump(include=set(self.usual), exclude_none=True)
        known = {name: value for name, value in parameters.items() if value is not None and name in self.usual}
        is_too_low = known.get("refractive_index", np.inf) <= known.get("numerical_aperture", 0)
        if self.refractive_index is None and is_too_low:
            del known["refractive_index"]
        return known

    def _excitation(self, stated: dict[str, float | None]) -> dict[str, float]:
        """Return the file's exciting wavelength, if it matters and fits the emitted one that is used."""
        excitation, emission = stated.get(EXCITATION), self.wavelength or stated.get("wavelength")
        is_plausible = excitation and emission and LEAST_EXCITATION * emission < excitation < emission
        return {EXCITATION: excitation} if excitation and is_plausible and self.microscope == "confocal" else {}

    def optics(self, setup: Setup) -> list[dict[str, float]]:
        parameters = [self.usual | self._known(stated) | self._excitation(stated) for stated in setup.stated]
        return parameters[:1] if all(each == parameters[0] for each in parameters) else parameters

    def guesses(self, setup: Setup) -> dict[str, float]:
        known = [self._known(stated) for stated in setup.stated]
        return {name: value for name, value in self.usual.items() if any(name not in each for each in known)}

    def _arguments(self, setup: Setup) -> list[dict[str, Any]]:
        """Return the arguments of `theoretical_psf` for each entry of `optics`."""
        if setup.micrometres is None:
            raise ValueError(
                "A theoretical PSF needs the pixel size in µm along each axis, and the image lacks it. "
                "Set the pixel size (--spacing)."
            )
        shared = {
            "spacing": setup.micrometres if setup.is_volume else setup.micrometres[-2:],
            "microscope": self.microscope,
            "shape": setup.shape if setup.is_volume else None,
            **self.model_dump(include={"specimen_index", "specimen_depth"}, exclude_defaults=True),
        }
        return [
            {name: value / NANOMETRES if name.endswith("wavelength") else value for name, value in each.items()}
            | shared
            for each in self.optics(setup)
        ]

    def _border(self, setup: Setup) -> "Border":
        """Return the border to use. A widefield stack, however thin, is not mirrored unless the user asks."""
        from napari_potts.operators.convolution import Convolution
        from napari_potts.operators.optics import theoretical_psf

        if self.border or (self.microscope == "widefield" and setup.is_volume):
            return self.border or "empty"
        psf = theoretical_psf(**self._arguments(setup)[0])
        return self._chosen_border(setup, Convolution(psf, prepare=False, border="auto"))

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.convolution import Convolution
        from napari_potts.operators.optics import theoretical_psf

        border = self._border(setup)
        return [Convolution(theoretical_psf(**each), prepare=False, border=border) for each in self._arguments(setup)]

    def code(self, setup: Setup, beads: Sequence[str]) -> list[str]:
        calls = [", ".join(f"{name}={value!r}" for name, value in each.items()) for each in self._arguments(setup)]
        border = self._border(setup)
        return [f"potts.Convolution(potts.theoretical_psf({call}), prepare=False, border={border!r})" for call in calls]


@offered
class WidefieldChoice(_ObjectiveChoice):
    name = "widefield"
    title = "Widefield"
    implied_by = ("wavelength", "numerical_aperture")
    microscope = "widefield"


@offered
class ConfocalChoice(_ObjectiveChoice):
    name = "confocal"
    title = "Confocal"
    implied_by = ("pinhole",)
    microscope = "confocal"
    usual = USUAL_OPTICS | {"pinhole": USUAL_PINHOLE}

    pinhole: float | None = Field(
        default=None,
        ge=0,
        le=20,
        title="Pinhole (AU)",
        description="The diameter in Airy units. 0 is a closed pinhole. Default: from the file, for each channel.",
        json_schema_extra=when_empty("from the file"),
    )


@offered
class MotionChoice(Choice):
    name = "motion"
    title = "Motion"
    implied_by = ("motion_length", "motion_angle")

    motion_length: float = Field(
        default=15.0, ge=0, le=2000, title="Length (pixels)", description="How far the image moved during the exposure."
    )
    motion_angle: float = Field(
        default=0.0,
        ge=-360,
        le=360,
        title="Angle (°)",
        description="The direction of motion, anticlockwise from horizontal.",
    )

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.motion import MotionBlur

        return [MotionBlur(self.motion_length, self.motion_angle)]


@offered
class RadonChoice(Choice):
    name = "radon"
    title = "Tomography (Radon)"
    implied_by = ("angles",)
    has_psf = False

    angles: tuple[float, ...] | None = Field(
        default=None,
        title="Angles (°)",
        description="One for each row of the sinogram. Default: evenly spread over 180°.",
        json_schema_extra=when_empty("even over 180°"),
    )
    rotation_centre: float | None = Field(
        default=None,
        ge=0,
        title="Rotation centre",
        description="The detector column of the axis. Default: the middle.",
        json_schema_extra=when_empty("middle"),
    )

    def build(self, setup: Setup) -> list[Operator]:
        from napari_potts.operators.radon import Radon

        if len(setup.shape) != 2:
            raise ValueError(
                "A sinogram has two axes, angles × detector. Mark the axis of slices as T, to solve them one by one."
            )
        views, bins = setup.shape
        angles = np.linspace(0, 180, views, endpoint=False) if self.angles is None else self.angles
        return [Radon(angles, bins, centre=self.rotation_centre)]

    def code(self, setup: Setup, beads: Sequence[str]) -> list[str]:
        views, bins = setup.shape
        angles = list(self.angles) if self.angles else f"np.linspace(0, 180, {views}, endpoint=False)"
        return [f"potts.Radon({angles}, {bins}, centre={self.rotation_centre})"]


def implied_operator(given: Collection[str], current: str = IdentityChoice.name) -> str:
    """Return the name of the operator that the `given` settings imply, or else the `current` one.

    A setting does not switch away from an operator that also has that setting: a wavelength suits several microscopes.
    """
    hints = {name: set(choice.implied_by).intersection(given) for name, choice in CHOICES.items()}
    candidates = {name for name in CHOICES if hints[name]} | {current}
    implied = []
    for name in CHOICES:
        others = [CHOICES[other] for other in candidates - {name}]
        if hints[name] and not any(hints[name] <= set(other.model_fields) for other in others):
            implied.append(name)
    if len(implied) > 1:
        raise ValueError(
            f"The settings describe several kinds of blur: {', '.join(sorted(implied))}. Choose one (--operator)."
        )
    return implied[0] if implied else current
