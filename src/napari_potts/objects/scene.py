"""What holds for a whole image: the objects' polarity, size, shape and intensity. `survey` finds it."""

from dataclasses import dataclass

from napari_potts.objects.size import Size


@dataclass(frozen=True)
class Scene:
    """What was taken for typical of an image's objects, and another reading of the image, if one is plausible.

    Attributes
    ----------
    radius, diameter
        The first is in units of the shortest side of a pixel, and the second is the setting that gives it.
    intensity, noise
        Above the background, in units of the data's range.
    other_diameter, other_is_dark
        The other reading. The diameter is 0 if there is none.
    """

    is_dark: bool
    radius: float
    diameter: float
    elongation: float
    intensity: float
    noise: float
    other_diameter: float = 0.0
    other_is_dark: bool = False

    @property
    def size(self) -> Size:
        return Size(self.radius, self.elongation)

    @property
    def other_settings(self) -> dict[str, object]:
        """The settings that give the other reading. They are empty if there is none."""
        if not self.other_diameter:
            return {}
        return {"diameter": self.other_diameter, "polarity": "dark" if self.other_is_dark else "bright"}

    @property
    def warnings(self) -> list[str]:
        """A sentence that names the other reading, if there is one."""
        if not self.other_diameter:
            return []
        polarity = self.other_settings["polarity"]
        return [
            f"The objects were taken to be {'dark' if self.is_dark else 'bright'} and {self.diameter:g} pixels wide, "
            f"but the image also fits {polarity} ones of {self.other_diameter:g} pixels. "
            f"For those, set diameter={self.other_diameter:g} and polarity={polarity!r}."
        ]
