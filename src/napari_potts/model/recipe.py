"""All that a user sets, in a form that can be saved: the widget's state, and the command line's."""

from copy import copy
from typing import TYPE_CHECKING, Any, Literal

from pydantic import Field, create_model

from napari_potts.model.settings import CellSettings, ObjectSettings, SolverSettings, SpotSettings
from napari_potts.operators.catalogue import CHOICES, Choice
from napari_potts.validation import Indices, Sizes, StrictModel, when_empty


def _operator_settings() -> type[StrictModel]:
    """The name of the operator, and the settings of all operators in the catalogue side by side."""
    which = Field(
        default="identity", title="Blur A", description="What happened to the sharp image on its way to the data."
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


class Recipe(OperatorSettings, SpotSettings, CellSettings, ObjectSettings, SolverSettings):
    """The settings of the operator, the objects and the solver, and how to read the image."""

    axes: str | None = Field(
        default=None,
        title="Axes",
        description="A letter for each axis: T time, P position, C channels, Z depth, Y, X. Default: from the file.",
    )
    spacing: Sizes | None = Field(
        default=None,
        title="Pixel size (µm)",
        description="One size for each of (z,) y, x. Default: from the file.",
        json_schema_extra=when_empty("from the layer"),
    )
    channels: Indices | None = Field(
        default=None,
        title="Channels",
        description="The channels to solve together, counted from 0. Default: all but transmitted light.",
        json_schema_extra=when_empty("all"),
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
    track: bool = Field(
        default=False,
        title="Track over time",
        description="Link the objects from frame to frame, and through divisions.",
    )
    track_distance: float | None = Field(
        default=None,
        gt=0,
        title="Longest step (pixels)",
        description="How far an object may move between two frames. Default: one and a half typical diameters.",
    )
    deblurred: bool = Field(
        default=False,
        title="Save the deblurred picture",
        description="Write it beside the other results. It has the texture and the soft edges that the segments lack.",
    )
    smoothness: float = Field(
        default=1.0,
        ge=0.01,
        le=100,
        title="Picture smoothness",
        description="Of the deblurred picture. Below 1 it has more detail and more noise. Objects do not depend on it.",
    )

    @property
    def choice(self) -> Choice:
        """The chosen operator with its own settings."""
        chosen = CHOICES[self.operator]
        return chosen.checked(self.subset(chosen))

    def subset(self, model: type[StrictModel]) -> dict[str, Any]:
        """The values of those of the model's settings that differ from their defaults."""
        return self.model_dump(include=set(model.model_fields), exclude_defaults=True)

    def changed(self, **values: object) -> "Recipe":
        """A copy with these values, checked."""
        return Recipe.checked({**self.model_dump(), **values})
