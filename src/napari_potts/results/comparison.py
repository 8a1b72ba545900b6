"""Comparing conditions by their images, and never by pooled objects, since those of one image are not independent."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from statistics import fmean, stdev

from napari_potts.io.csv_table import Row, without_apostrophe
from napari_potts.io.file_sets import natural_order
from napari_potts.results.conditions import condition_cell, naming
from napari_potts.results.summary import COUNT, FRACTION, MEAN, RATIO, SIZE, SPOTS, Summary

SPREAD = "_sd"  # ends the heading of a standard deviation
_MEASURES = RATIO, SPOTS, FRACTION, COUNT, SIZE, MEAN  # in the order in which they are shown


def value_of(image: Summary, measure: str) -> float | None:
    """Return an image's value of a measure, or None if it has none. A movie's count is the mean over its frames."""
    value = image.row.get(measure)
    if not isinstance(value, int | float):
        return None
    if measure == COUNT:
        return value / image.frames if image.objects else None  # a number of classes is no count of objects
    return float(value)


@dataclass(frozen=True)
class Comparison:
    """Holds the summaries of the images of each condition."""

    groups: Mapping[str, Sequence[Summary]]

    @property
    def images(self) -> list[Summary]:
        return [image for group in self.groups.values() for image in group]

    @cached_property
    def units(self) -> list[str]:
        """The units of the images' sizes."""
        return sorted({image.size_unit for image in self.images if value_of(image, SIZE) is not None})

    @cached_property
    def measures(self) -> list[str]:
        """The headings of the summary that can be compared. Sizes in different units cannot."""
        present = {heading for image in self.images for heading in image.row if value_of(image, heading) is not None}
        if len(self.units) > 1:
            present.remove(SIZE)
        return [each for start in _MEASURES for each in sorted(present, key=natural_order) if each.startswith(start)]

    @property
    def warnings(self) -> list[str]:
        about_units = (
            f"Sizes are not compared, since they are in {' and '.join(self.units)}. "
            "Give all images a pixel size (--spacing), and keep planes and stacks apart."
        )
        incomplete = [
            without_apostrophe(str(image.row["result"]))
            for image in self.images
            if any(value_of(image, measure) is None for measure in self.measures)
        ]
        about_gaps = naming(
            incomplete,
            "These images lack some of the compared values, whose means then rest on fewer images",
            "Check whether they are empty.",
        )
        return [about_units] * (len(self.units) > 1) + about_gaps

    def values(self, condition: str, measure: str) -> list[float]:
        """Return a measure of each of the condition's images that has it."""
        return [value for image in self.groups[condition] if (value := value_of(image, measure)) is not None]

    @property
    def headings(self) -> list[str]:
        return ["condition", "images", *(each + end for each in self.measures for end in ("", SPREAD)), "size_unit"]

    def row(self, condition: str) -> Row:
        """Return the mean and the sample standard deviation of each measure over the condition's images."""
        row: Row = {"condition": condition_cell(condition), "images": len(self.groups[condition])}
        for measure in self.measures:
            values = self.values(condition, measure)
            row[measure] = fmean(values) if values else ""
            row[measure + SPREAD] = stdev(values) if len(values) > 1 else ""
        return row | {"size_unit": self.units[0] if len(self.units) == 1 else ""}
