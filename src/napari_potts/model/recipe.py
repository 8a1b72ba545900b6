"""The recipe: all that a user sets, in the widget or on the command line, in a form that can be saved."""

from collections.abc import Collection
from copy import copy
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, create_model

from napari_potts.basics.validation import Indices, Sizes, StrictModel, when_empty
from napari_potts.model.settings import CellSettings, ClassSettings, ObjectSettings, SolverSettings, SpotSettings
from napari_potts.operators.catalogue import CHOICES, Choice

#: The outputs for which the widget and the command line choose the estimated blur, unless the user has chosen one.
NEED_BLUR = "classes", "picture"


def _operator_settings() -> type[StrictModel]:
    """Return a model with the operator's name, and the settings of all operators in the catalogue side by side."""
    which = Field(
        default="identity",
        title="Blur A",
        description="The kind of blur to undo. identity: no blur, only segment. estimated: a Gaussian whose width is "
        "estimated in each image, which is the default for classes and the picture.",
    )
    fields: dict[str, Any] = {"operator": (Literal[tuple(CHOICES)], which)}
    for choice in CHOICES.values():
        fields |= {name: (field.annotation, copy(field)) for name, field in choice.model_fields.items()}
    return create_model("OperatorSettings", __base__=StrictModel, **fields)


if TYPE_CHECKING:

    class OperatorSettings(StrictModel):
        operator: str = "identity"

else:
    OperatorSettings = _operator_settings()


class Recipe(OperatorSettings, SpotSettings, CellSettings, ObjectSettings, ClassSettings, SolverSettings):
    """Holds the settings of the operator, the objects and the solver, and says how to read the image."""

    axes: str | None = Field(
        default=None,
        title="Axes",
        description="A letter for each axis: T time, P position, C channels, Z depth, Y, X. Default: from the file.",
    )
    spacing: Sizes | None = Field(
        default=None,
        title="Pixel size (µm)",
        description="The size of a pixel along y and x, or along z, y and x. Default: from the file.",
        json_schema_extra=when_empty("from the layer"),
    )
    channels: Indices | None = Field(
        default=None,
        title="Channels",
        description="The channels to solve together, counted from 0. Default: all but transmitted light.",
        json_schema_extra=when_empty("all"),
    )
    channel_names: tuple[str, ...] | None = Field(
        default=None,
        title="Channel names",
        description="What the channels 0, 1 and so on of these settings are, by their names or by the part of the "
        "file name in which they differ. They are looked for in each image. Default: go by the numbers alone.",
    )
    mask_file: str | None = Field(
        default=None,
        title="Mask",
        description="An image of the same size as the data. Pixels where the mask is 0 are ignored.",
    )
    normalize: bool = Field(
        default=True,
        title="Normalise",
        description="Scale intensities to about 0–1 first, so that one γ suits any camera.",
    )
    output: Literal["objects", "classes", "segments", "picture"] = Field(
        default="objects",
        title="Find",
        description="objects: separate things, such as nuclei, on a background of 0. "
        "classes: kinds of region, such as pores and solid, with their fractions. "
        "segments: every region of even intensity, the background included. "
        "picture: only deblur, and make no labels.",
    )
    labels: str | None = Field(
        default=None,
        title="Objects from",
        description="Take the objects, with their numbers, from the labels of another program. "
        "In the name of their file, * stands for the image's stem. Default: find them.",
        json_schema_extra=when_empty("this plugin"),
    )
    confidence: bool = Field(
        default=False,
        title="Confidence column",
        description="Measure how well each object is found again under other plausible settings, from 0 to 1. "
        "The table then takes longer.",
    )
    track: bool = Field(
        default=False,
        title="Track over time",
        description="Follow each object from frame to frame, also through cell divisions.",
    )
    track_distance: float | None = Field(
        default=None,
        gt=0,
        title="Longest step (pixels)",
        description="How far an object may move between two frames. Default: one and a half typical diameters.",
    )
    deblurred: bool = Field(
        default=False,
        title="Deblurred picture in batches",
        description="Also make and save a deblurred image, which keeps the texture and soft edges that the segments "
        "lack. Under a blur, the widget always shows and saves it.",
    )
    figure: bool = Field(
        default=False,
        title="Figure with each result",
        description="Also save a figure of the raw, the deblurred and the outlined image, and the deblurred picture.",
    )
    smoothness: float = Field(
        default=1.0,
        ge=0.01,
        le=100,
        title="Smoothness",
        description="How much the deblurred picture is smoothed. Below 1 it has more detail and more noise. "
        "The objects do not depend on this.",
    )

    @property
    def choice(self) -> Choice:
        """Return the chosen operator with its own settings."""
        chosen = CHOICES[self.operator]
        return chosen.checked(self.subset(chosen))

    @property
    def is_tracked(self) -> bool:
        return self.track and self.output in ("objects", "segments")

    @property
    def measures_confidence(self) -> bool:
        return self.confidence and "confidence" not in self.unused

    @property
    def has_labels(self) -> bool:
        return self.output != "picture"

    @property
    def saves_picture(self) -> bool:
        return self.deblurred or self.figure or not self.has_labels

    @property
    def takes_objects(self) -> bool:
        """Return whether the objects are those of another program."""
        return self.labels is not None and self.output == "objects"

    @property
    def unused(self) -> dict[str, str]:
        """Return the settings that other settings leave without effect, each with its reason.

        Those of the solver's stages depend on the image; see `Plan.unused`.
        """
        of_operators = set(OperatorSettings.model_fields) - {"operator", *CHOICES[self.operator].model_fields}
        of_finder = set(ObjectSettings.model_fields) - ({"diameter"} if self.gamma is None else set())
        of_related = {*CellSettings.model_fields, *SpotSettings.model_fields}
        cases: list[tuple[bool, Collection[str], str]] = [
            (True, of_operators, f"the operator is {self.operator}"),
            (not self.track, ["track_distance"], "tracking is off"),
            (not self.saves_picture, ["smoothness"], "no deblurred picture is saved"),
            (self.spot_channel is None, set(SpotSettings.model_fields) - {"spot_channel"}, "there is no spot channel"),
            (self.spot_threshold is not None, ["spot_sensitivity"], "the spot threshold is given"),
            (self.cell_stain != "cytoplasm", ["cell_sensitivity"], "the cells' stain is no cytoplasm"),
            (self.cell_channel is None, ["cell_sensitivity"], "there is no cell channel"),
            (self.cell_stain == "membrane_only", {*of_finder, "cell_distance", "confidence"}, "no nuclei are stained"),
            (self.takes_objects, of_finder - {"channel"}, "the objects come from elsewhere"),
            (self.class_levels is None, ["class_scales"], "no levels are given"),
            (self.class_levels is not None and self.gamma is not None, ["classes"], "the levels and γ are given"),
            (self.output != "classes", ClassSettings.model_fields, f"the output is {self.output}"),
            (self.track and not self.is_tracked, ["track", "track_distance"], f"the output is {self.output}"),
            (
                self.output != "objects",
                {*of_finder, *of_related, "confidence", "labels"},
                f"the output is {self.output}",
            ),
        ]
        return {name: reason for applies, names, reason in cases if applies for name in names}

    def subset(self, model: type[StrictModel]) -> dict[str, Any]:
        """Return the values of those of the model's settings that differ from their defaults."""
        return self.model_dump(include=set(model.model_fields), exclude_defaults=True)

    def changed(self, **values: object) -> "Recipe":
        """Return a validated copy with the given values."""
        return Recipe.checked({**self.model_dump(), **values})
