"""Parsing OME-XML: the metadata of each image, and the files that hold its pixels."""

import re
from pathlib import Path
from string import ascii_uppercase
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from napari_potts.io.errors import MissingPart, listed
from napari_potts.io.metadata import (
    NANOMETRES,
    Channel,
    Metadata,
    Objective,
    Timestamps,
    in_micrometres,
    in_seconds,
    timestamp_in_seconds,
)
from napari_potts.io.timestamps import read_timestamps


class OmeDocument:
    """This class holds the OME-XML of a file in `folder`. If `is_modified`, `text` must replace the file's own XML."""

    def __init__(self, text: str, folder: Path) -> None:
        self._root = ElementTree.fromstring(text)
        self._folder = folder
        self.is_modified = False
        self.warnings: list[str] = []

    @property
    def text(self) -> str:
        return ElementTree.tostring(self._root, encoding="unicode")

    @property
    def master(self) -> Path | None:
        """Return the file that holds the metadata, if this document only points to it."""
        pointer = self._root.find("./{*}BinaryOnly")
        return None if pointer is None else self._folder / pointer.get("MetadataFile", "")

    def _images(self) -> list[Element]:
        return [each for each in self._root.iterfind("./{*}Image") if each.find("./{*}Pixels/{*}TiffData") is not None]

    def check_members(self) -> None:
        """Raise if an image lacks some of its files. One that lacks all is another position, and is dropped."""
        if len({each.get("FileName") for each in self._root.iterfind(".//{*}UUID")}) == 1:
            self._remove_own_file_name()
        absent: list[str] = []
        for image in self._images():
            members = {each.get("FileName", ""): each.text for each in image.iterfind(".//{*}UUID")}
            others = [name for name, uuid in members.items() if uuid != self._root.get("UUID")]
            missing = [name for name in others if not (self._folder / name).is_file()]
            if missing and len(missing) < len(members):
                raise MissingPart(f"its image goes on in {listed(missing)}, which is missing")
            if missing:
                absent += missing
                self._root.remove(image)
                self.is_modified = True
        if absent and not self._images():
            raise MissingPart(f"its image lies in {listed(absent)}, which is missing")
        if absent:
            self.warnings.append(f"Other positions of this set are in {listed(absent)}, not found beside this file.")

    def _remove_own_file_name(self) -> None:
        """Remove a document's references to its own file, which may have been renamed since it was written."""
        for planes in self._root.iterfind(".//{*}TiffData"):
            for uuid in planes.findall("./{*}UUID"):
                planes.remove(uuid)
                self.is_modified = True

    def image_metadata(self) -> list[Metadata]:
        """Return the metadata, without axes, of each image whose pixels lie in TIFF files."""
        return describe_ome(self._root, self._images())

    def metadata_of(self, names: list[str]) -> list[Metadata]:
        """Return the metadata of the images that could be read, given their names in order. Warn of all others."""
        images = self._root.findall("./{*}Image")
        with_pixels = iter(self._images())
        found = [next((each for each in with_pixels if each.get("Name", "") in (name, "")), None) for name in names]
        read = set(found)
        absent = [each.get("Name") or f"image {number}" for number, each in enumerate(images) if each not in read]
        if absent:
            self.warnings.append(f"The file counts {listed(absent)}, but holds no plane of that. It is left out.")
        stated = iter(describe_ome(self._root, [each for each in found if each is not None]))
        return [Metadata() if each is None else next(stated) for each in found]


def describe_ome(root: Element, images: list[Element]) -> list[Metadata]:
    """Return the metadata, without axes, of each of these images of an OME document."""
    wells = _wells(root)
    objectives = {each.get("ID"): each for each in root.iterfind("./{*}Instrument/{*}Objective")}
    found = []
    for image in images:
        for pixels in image.iterfind("./{*}Pixels"):
            sizes = {a: (pixels.get(f"PhysicalSize{a}"), pixels.get(f"PhysicalSize{a}Unit", "µm")) for a in "ZYX"}
            metadata = Metadata(
                scale=in_micrometres(sizes),
                time_step=in_seconds(pixels.get("TimeIncrement"), pixels.get("TimeIncrementUnit", "s")),
                channels=tuple(map(_channel, pixels.iterfind("./{*}Channel"))),
                objective=_objective(image, objectives),
                name=_name(image, wells.get(image.get("ID"), "")),
            )
            found.append(metadata.with_timestamps(_timestamps(pixels)))
    return found


def _wells(root: Element) -> dict[str | None, str]:
    """Return the names of the wells, such as B3, by the IDs of their images."""
    names = {}
    for well in root.iterfind("./{*}Plate/{*}Well[@Row][@Column]"):
        rounds, letter = divmod(int(well.attrib["Row"]), len(ascii_uppercase))
        row = "A" * rounds + ascii_uppercase[letter]  # the largest plates go on from Z to AA
        for reference in well.iterfind("./{*}WellSample/{*}ImageRef"):
            names[reference.get("ID")] = f"{row}{int(well.attrib['Column']) + 1}"
    return names


def _name(image: Element, well: str) -> str:
    """Return the image's name, with the well's name in front unless the image's name contains it."""
    name = image.get("Name", "")
    return name if re.search(rf"\b{well}\b", name) else f"{well} {name}".strip()


def _objective(image: Element, objectives: dict[str | None, Element]) -> Objective:
    """Return the objective that the image refers to, or else the instrument's only one."""
    found = image.find("./{*}ObjectiveSettings")
    settings = {} if found is None else found.attrib
    lenses = [each for name, each in objectives.items() if name == settings.get("ID", name)]
    lens = lenses[0].attrib if len(lenses) == 1 else {}
    words = settings.get("Medium"), lens.get("Immersion"), lens.get("Model")
    return Objective.stated(lens.get("LensNA"), settings.get("RefractiveIndex"), *words)


def _channel(channel: Element) -> Channel:
    """Return a channel's metadata. OME's pinhole is ignored: it is in µm, behind an unknown magnification."""
    lengths = {
        light: (channel.get(f"{light}Wavelength"), channel.get(f"{light}WavelengthUnit", "nm"))
        for light in ("Emission", "Excitation")
    }
    emission, excitation = (in_micrometres(lengths).get(light, 0) * NANOMETRES for light in lengths)
    contrast = channel.get("ContrastMethod", "")
    is_transmitted = channel.get("IlluminationType") == "Transmitted" and contrast != "Fluorescence"
    method = "transmitted" if is_transmitted else contrast
    return Channel.stated(channel.get("Name") or channel.get("Fluor"), emission, None, method, excitation=excitation)


def _timestamps(pixels: Element) -> Timestamps:
    """Return the timestamps of an image. Each time point takes the time of its earliest plane."""
    starts: dict[int, float] = {}
    for plane in pixels.iterfind("./{*}Plane[@DeltaT]"):
        seconds = timestamp_in_seconds(plane.get("DeltaT"), plane.get("DeltaTUnit", "s"))
        if seconds is not None:
            time = int(plane.get("TheT", 0))
            starts[time] = min(seconds, starts.get(time, seconds))
    return read_timestamps("T", (len(starts),), lambda index: starts.get(index[0]))
