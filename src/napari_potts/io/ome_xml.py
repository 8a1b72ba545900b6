"""What OME-XML says about each image, and about the files that hold it."""

from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_potts.io.description import Channel, Description, Objective
from napari_potts.io.series import MissingPart
from napari_potts.io.units import in_micrometres, in_seconds

NANOMETRES = 1000  # in a micrometre
MOST_NAMED = 5  # missing files, in one message


class OmeDocument:
    """The XML of a file in `folder`. `is_mended` says that `text` must be used in place of the file's own."""

    def __init__(self, text: str, folder: Path) -> None:
        self._root = ElementTree.fromstring(text)
        self._folder = folder
        self._objectives = {each.get("ID"): each for each in self._root.iterfind("./{*}Instrument/{*}Objective")}
        self.is_mended = False
        self.doubts: list[str] = []

    @property
    def text(self) -> str:
        return ElementTree.tostring(self._root, encoding="unicode")

    @property
    def master(self) -> Path | None:
        """The file with the real description, if this one only points to it."""
        pointer = self._root.find("./{*}BinaryOnly")
        return None if pointer is None else self._folder / pointer.get("MetadataFile", "")

    def _images(self) -> list[Element]:
        return [each for each in self._root.iterfind("./{*}Image") if each.find("./{*}Pixels/{*}TiffData") is not None]

    def check_members(self) -> None:
        """Refuse an image that lacks some of its files. One that lacks all is another position, and is left out."""
        if len({each.get("FileName") for each in self._root.iterfind(".//{*}UUID")}) == 1:
            self._forget_file_name()
        absent: list[str] = []
        for image in self._images():
            members = {each.get("FileName", ""): each.text for each in image.iterfind(".//{*}UUID")}
            others = [name for name, uuid in members.items() if uuid != self._root.get("UUID")]
            missing = [name for name in others if not (self._folder / name).is_file()]
            if missing and len(missing) < len(members):
                raise MissingPart(f"its image goes on in {_listed(missing)}")
            if missing:
                absent += missing
                self._root.remove(image)
                self.is_mended = True
        if absent and not self._images():
            raise MissingPart(f"its image lies in {_listed(absent)}")
        if absent:
            self.doubts.append(f"Other positions of this set are in {_listed(absent)}, not found beside this file.")

    def _forget_file_name(self) -> None:
        """A file that names only itself may have been renamed since."""
        for planes in self._root.iterfind(".//{*}TiffData"):
            for uuid in planes.findall("./{*}UUID"):
                planes.remove(uuid)
                self.is_mended = True

    def descriptions(self) -> list[Description]:
        """Without axes, for each image that has pixels."""
        return [
            self._description(image, pixels) for image in self._images() for pixels in image.iterfind("./{*}Pixels")
        ]

    def _description(self, image: Element, pixels: Element) -> Description:
        sizes = {a: (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"}
        time_step = in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s"))
        return Description(
            scale=in_micrometres(sizes),
            time_step=time_step or _mean_time_step(pixels),
            channels=tuple(map(_channel, pixels.iterfind("./{*}Channel"))),
            objective=self._objective(image),
            name=image.get("Name", ""),
        )

    def _objective(self, image: Element) -> Objective:
        """The one that the image refers to, or else the instrument's only one."""
        found = image.find("./{*}ObjectiveSettings")
        settings = {} if found is None else found.attrib
        lenses = [each for name, each in self._objectives.items() if name == settings.get("ID", name)]
        lens = lenses[0].attrib if len(lenses) == 1 else {}
        medium = f"{settings.get('Medium')} {lens.get('Immersion')}"
        return Objective.stated(lens.get("LensNA"), settings.get("RefractiveIndex"), medium)


def _listed(names: list[str]) -> str:
    more = f" and {len(names) - MOST_NAMED} more" if len(names) > MOST_NAMED else ""
    return ", ".join(names[:MOST_NAMED]) + more


def _channel(channel: Element) -> Channel:
    emission = channel.get("EmissionWavelength"), channel.get("EmissionWavelengthUnit", "nm")
    micrometres = in_micrometres({"λ": emission}).get("λ", 0)
    return Channel.stated(channel.get("Name") or channel.get("Fluor"), micrometres * NANOMETRES)


def _mean_time_step(pixels: Element) -> float | None:
    """From the clock of the first plane of each time point."""
    planes = pixels.findall("./{*}Plane[@TheZ='0'][@TheC='0'][@DeltaT]")
    times = {int(plane.get("TheT", 0)): float(plane.attrib["DeltaT"]) for plane in planes}
    if len(times) < 2:
        return None
    first, last = min(times), max(times)
    return in_seconds((times[last] - times[first]) / (last - first), planes[0].get("DeltaTUnit", "s"))
