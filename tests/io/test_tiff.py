"""Reading the variants of TIFF, harmless irregularities, and OME sets in many files."""

import json
import struct

import numpy as np
import pytest
import tifffile

from napari_potts.io.metadata import Channel, Metadata, Objective
from napari_potts.io.read import read_stacks
from napari_potts.io.tiff_writer import write_ome_tiff

VOLUME = np.random.default_rng(0).integers(0, 250, (5, 24, 20)).astype(np.uint16)
PLANE = VOLUME[0]
OME = '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="{}">{}</OME>'


@pytest.fixture
def path(tmp_path):
    return tmp_path / "a.tif"


def read(path, axes=None):
    (stack,) = read_stacks(path, axes)
    return stack.configured(None, None)


@pytest.mark.parametrize(
    ("unit", "micrometres"),
    [
        *((unit, 1) for unit in ("um", "micron", "Microns", "\\u00B5m", "\\u03BCm", "micrometres", "uM")),
        *((unit, 1e-4) for unit in ("\\u00C5", "\\u212B", "A", "Angstroms")),
        *{"nm": 1e-3, "nanometers": 1e-3, "pm": 1e-6, "mm": 1e3, "cm": 1e4, "m": 1e6, "inches": 25400}.items(),
    ],
)
def test_each_unit_of_imagej(path, unit, micrometres):
    tifffile.imwrite(path, PLANE, imagej=True, resolution=(micrometres / 0.2,) * 2, metadata={"unit": unit})
    assert read(path).spacing == pytest.approx((0.2, 0.2), rel=1e-3)


@pytest.mark.parametrize("unit", ["inch", "pixel", "ms"])
def test_a_print_size_or_no_length_is_no_calibration(path, unit):
    tifffile.imwrite(path, PLANE, imagej=True, resolution=(300, 300), metadata={"unit": unit})
    assert read(path).spacing is None


def test_imagejs_time_step_names_and_unstated_depth(path):
    facts = {"axes": "TZCYX", "unit": "um", "finterval": 2, "tunit": "min", "Labels": ["DAPI", "GFP"] * 10}
    tifffile.imwrite(path, np.zeros((2, 5, 2, 8, 8), "u1"), imagej=True, resolution=(4, 4), metadata=facts)
    stack = read(path)
    assert (stack.metadata.time_step, stack.channel(1).name) == (120, "GFP")
    assert (stack.spacing, stack.measured_spacing, stack.unit) == ((0.25,) * 3, None, None)


@pytest.mark.parametrize("compression", [None, "zlib"])
def test_imagejs_signed_values(path, compression):
    facts = {"cf": 0, "c0": -32768.0, "c1": 1.0}
    tifffile.imwrite(path, PLANE + 32700, imagej=True, metadata=facts, compression=compression)
    np.testing.assert_array_equal(read(path).load(())[0], PLANE.astype(int) - 68)


def test_lsm(path):
    record = struct.pack("<Ii5ii2i3d", 0x0400494C, 512, 20, 24, 5, 1, 1, 2, 0, 0, 2e-7, 3e-7, 1e-6).ljust(512, b"\0")
    with tifffile.TiffWriter(path) as writer:
        for plane in VOLUME:
            writer.write(plane, metadata=None, extratags=[(34412, "B", 512, record, True)])
            writer.write(np.zeros((8, 8, 3), "u1"), metadata=None, subfiletype=1, photometric="rgb")
    assert read(path).measured_spacing == (1, 0.3, 0.2)
    np.testing.assert_array_equal(read(path).load(())[0], VOLUME)


def test_metamorph_stk(path):
    def write(start):
        values = struct.pack("<4II3s", 1, 5, 1, 4, 3, b"um\0")
        properties = [3, 1, 4, start, 5, start + 8, 6, start + 16]
        # Each plane has a z distance, and a day and a millisecond twice. Midnight falls after the second.
        moments = [(2451545, 86_390_000), (2451545, 86_399_000), (2451546, 0), (2451546, 500), (2451546, 20_000)]
        planes = [each for moment in moments for each in (1, 2, *moment, *moment)]
        tags = [(33628, "I", 8, properties, True), (33629, "I", len(planes), planes, True)]
        tifffile.imwrite(path, PLANE, metadata=None, extratags=tags)
        places = [path.read_bytes().index(struct.pack("<HH", code, 4)) for code in (33628, 33629)]
        content = bytearray(path.read_bytes() + VOLUME[1:].tobytes())
        struct.pack_into("<I", content, places[0] + 4, 4)  # MetaMorph counts pairs here, and planes there
        struct.pack_into("<HI", content, places[1] + 2, 5, len(VOLUME))
        path.write_bytes(content + values)
        return len(content)

    write(write(0))
    assert read(path).measured_spacing == (0.5, 0.25, 0.2)
    assert read(path, "TYX").times((0,)) == pytest.approx((0, 9, 10, 10.5, 30), abs=1e-3)
    np.testing.assert_array_equal(read(path).load(())[0], VOLUME)


@pytest.mark.parametrize(("state", "spacing"), [("on", (0.5, 0.2, 0.2)), ("off", None)])
def test_metaseries(path, state, spacing):
    with tifffile.TiffWriter(path) as writer:
        for z, plane in enumerate(VOLUME):
            facts = [("state", "bool", state), ("units", "string", "um"), ("x", "float", 0.2), ("y", "float", 0.2)]
            facts = [(f"spatial-calibration-{key}", *rest) for key, *rest in facts] + [("z-position", "float", z / 2)]
            props = "".join('<prop id="{}" type="{}" value="{}"/>'.format(*fact) for fact in facts)
            text = f"<MetaData><PlaneInfo>{props}</PlaneInfo></MetaData>"
            writer.write(plane, metadata=None, software="MetaSeries", description=text)
    assert read(path, "ZYX").measured_spacing == spacing


def test_micro_manager_in_a_tag_and_in_imagejs_notes(path):
    record = json.dumps({"PixelSizeUm": 0.325, "Summary": {"ChNames": ["GFP"]}})
    for options in (
        {"metadata": None, "extratags": [(51123, "s", 0, record, True)]},
        {"imagej": True, "metadata": {"Info": record}},
    ):
        tifffile.imwrite(path, PLANE, **options)
        assert (read(path).spacing, read(path).channel(0).name) == ((0.325, 0.325), "GFP")


def test_what_is_written_is_read(path):
    channels = Channel("α <1> & β", 450), Channel("GFP", 520)
    written = Metadata("TCYX", {"Y": 0.5, "X": 0.25}, time_step=1.5, channels=channels, name="Image0", files=(path,))
    write_ome_tiff(path, iter(VOLUME[:4]), (2, 2, 24, 20), "u2", written)
    assert read(path).metadata == written


@pytest.mark.parametrize("oddity", ["private tag", "pointer after the last page", "marked as a preview"])
def test_a_harmless_oddity_is_no_damage(path, oddity):
    tags = [(65000, "s", 0, "some maker's notes", True)]
    tifffile.imwrite(path, PLANE, ome=True, extratags=tags, subfiletype=int(oddity == "marked as a preview"))
    with tifffile.TiffFile(path) as file:
        places = {
            "private tag": file.pages[0].tags[65000].offset + 8,
            "pointer after the last page": file.pages.next_page_offset,
        }
    content = bytearray(path.read_bytes())
    if oddity in places:
        struct.pack_into("<I", content, places[oddity], 10**8)
    path.write_bytes(content)
    np.testing.assert_array_equal(read(path).load(())[0], PLANE)


def ome_image(names, extra=""):
    """Return the OME-XML of a volume with a plane in each of these files."""
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="{name}">urn:{name}</UUID></TiffData>'
        for z, name in enumerate(names)
    )
    sizes = f'SizeX="20" SizeY="24" SizeZ="{len(names)}" SizeC="1" SizeT="1" PhysicalSizeX="0.{len(names)}"'
    channel = '<Channel ID="Channel:0" EmissionWavelength="0.6" EmissionWavelengthUnit="&#181;m"/>'
    return (
        f'<Image ID="I">{extra}<Pixels DimensionOrder="XYZCT" Type="uint16" {sizes}>{channel}{planes}</Pixels></Image>'
    )


def write_members(folder, names, body):
    for name, plane in zip(names, VOLUME, strict=False):
        tifffile.imwrite(folder / name, plane, description=OME.format(f"urn:{name}", body), metadata=None)


@pytest.mark.parametrize("has_companion_xml", [False, True])
def test_any_member_opens_its_set_and_a_missing_one_is_named(tmp_path, has_companion_xml):
    names = [f"z{z}.ome.tif" for z in range(5)]
    (tmp_path / "set.companion.ome").write_text(OME.format("urn:set", ome_image(names)))
    write_members(
        tmp_path, names, '<BinaryOnly MetadataFile="set.companion.ome"/>' if has_companion_xml else ome_image(names)
    )
    stack = read(tmp_path / names[3])
    np.testing.assert_array_equal(stack.load(())[0], VOLUME)
    assert [file.name for file in stack.metadata.files] == ["set.companion.ome"] * has_companion_xml + names
    (tmp_path / names[2]).unlink()
    with pytest.raises(ValueError, match=r"z2\.ome\.tif, which is missing"):
        read(tmp_path / names[0])


def test_a_position_that_was_copied_out_of_its_set_keeps_its_own_calibration(tmp_path):
    write_members(tmp_path, ["b.tif", "c.tif"], ome_image(["a.tif"]) + ome_image(["b.tif", "c.tif"]))
    stack = read(tmp_path / "b.tif")
    assert stack.metadata.scale == {"X": 0.2}
    assert "a.tif" in stack.warnings[0]


def test_a_renamed_ome_file_and_its_optics(tmp_path):
    lenses = '<Objective ID="O:0" LensNA="0.3"/><Objective ID="O:1" LensNA="1.2" Immersion="Water"/>'
    lenses = f"<Instrument>{lenses}</Instrument>"
    write_members(tmp_path, ["new.tif"], lenses + ome_image(["old.tif"], '<ObjectiveSettings ID="O:1"/>'))
    stack = read(tmp_path / "new.tif")
    np.testing.assert_array_equal(stack.load(())[0], PLANE)
    assert (stack.metadata.objective, stack.channel(0).wavelength) == (Objective(1.2, 1.33), 600)


def test_appended_planes_are_positions_with_a_warning_or_one_volume(path):
    for plane in VOLUME:
        tifffile.imwrite(path, plane, append=True)
    assert len(read_stacks(path)) == 5
    assert "--axes" in read_stacks(path)[0].warnings[0]
    np.testing.assert_array_equal(read(path, "ZYX").load(())[0], VOLUME)
