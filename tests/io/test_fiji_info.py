"""The optics in the Info text of a TIFF that Fiji saved after an import."""

import numpy as np
import pytest
import tifffile
from helpers import DATA, needs_data

from napari_potts.io.metadata import Channel
from napari_potts.io.read import read_series

ZEISS = """ SizeC = 2
Information|Image|Channel|EmissionWavelength #1 = 465
Information|Image|Channel|EmissionWavelength #2 = 520
Information|Image|Channel|Name #1 = DAPI
Information|Image|Channel|Name #2 = GFP
Information|Image|Channel|PinholeSizeAiry #1 = 1.2
Information|Image|Channel|PinholeSizeAiry #2 = 0.9
Information|Instrument|Objective|Immersion #1 = Water
Information|Instrument|Objective|LensNA #1 = 1.2
"""
DAPI, GFP = Channel("DAPI", 465, 1.2), Channel("GFP", 520, 0.9)
LEICA = "".join(
    f"Series001 Image|ATLConfocalSettingDefinition|{entry}\n"
    for entry in ("NumericalAperture = 1.3", "RefractionIndex = 1.46", "PinholeAiry = 1.5")
)
NIKON = "Name #1 = DAPI\nName #2 = GFP\nCamera Name = A1\ndObjectiveNA = 0.95\ndRefractIndex1 = 1.0"
LSM = "ChannelName #1 = Ch1\nChannelName #2 = Ch2\nRecording Objective #1 = Plan-Apochromat 63x/1.40 Oil DIC M27"
OLYMPUS = "ObjectiveLens NAValue = 1.35\n" + "".join(
    f"[Channel {n} Parameters] DyeName = {dye}\n[Channel {n} Parameters] EmissionWavelength = {wavelength}\n"
    for n, dye, wavelength in ((2, "GFP", 510), (1, "DAPI", 461))
)
DELTAVISION = "Lens ID Number = 10205\n" + "".join(
    f"Wavelength {n} (in nm) = {wavelength}\n" for n, wavelength in enumerate((525, 632, 0, 0, 0), 1)
)
OME = (
    '<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06">'
    '<Instrument><Objective ID="O" LensNA="1.4" Immersion="Oil"/></Instrument>'
    '<Image><Pixels><Channel Name="a" EmissionWavelength="450"/><Channel Name="b"/></Pixels></Image></OME>'
)


@pytest.fixture
def described(tmp_path):
    def write_and_read(info, count=2, labels=()):
        facts = {"axes": "ZCYX", "Info": info, "unit": "um"} | ({"Labels": labels} if labels else {})
        tifffile.imwrite(tmp_path / "a.tif", np.zeros((2, count, 8, 8), "u1"), imagej=True, metadata=facts)
        return read_series(tmp_path / "a.tif")[0].metadata

    return write_and_read


@pytest.mark.parametrize(
    ("info", "objective", "channels"),
    [
        (ZEISS, (1.2, 1.33), (DAPI, GFP)),
        (LEICA, (1.3, 1.46), (Channel(pinhole=1.5),) * 2),
        (NIKON, (0.95, 1), (Channel("DAPI"), Channel("GFP"))),
        (LSM, (1.4, 1.515), (Channel("Ch1"), Channel("Ch2"))),
        (OLYMPUS, (1.35, None), (Channel("DAPI", 461), Channel("GFP", 510))),
        (DELTAVISION, (0.75, 1), (Channel("", 525), Channel("", 632))),
        (OME, (1.4, 1.515), (Channel("a", 450), Channel("b"))),
    ],
    ids=["CZI", "LIF", "ND2", "LSM", "OIB", "DeltaVision", "OME"],
)
def test_each_maker(described, info, objective, channels):
    metadata = described(info)
    assert (metadata.objective, metadata.channels) == (objective, channels)


@pytest.mark.parametrize(("kept", "channels"), [([2], (GFP,)), ([2, 1], (GFP, DAPI))])
def test_the_labels_show_which_channels_were_kept(described, kept, channels):
    labels = [f"c:{c}/2 z:{z}/2 - a.czi #1" for z in (1, 2) for c in kept]
    assert described(ZEISS, len(kept), labels).channels == channels


def test_a_channel_that_was_split_off_without_labels_gets_only_the_objective(described):
    metadata = described(ZEISS, 1)
    assert (metadata.objective.aperture, metadata.channel(0)) == (1.2, Channel())


def test_values_that_not_every_channel_has_are_not_used(described):
    assert not any(map(any, described(ZEISS.replace("SizeC = 2", "SizeC = 3")).channels))


def test_series_that_disagree_give_no_aperture(described):
    metadata = described(LEICA + LEICA.replace("001", "002").replace("1.3", "0.7"))
    assert metadata.objective.aperture is None


def test_the_pinhole_of_an_airyscan_is_not_used(described):
    metadata = described(ZEISS + "Information|Image|Channel|ChannelType #1 = AiryScanRawSr")
    assert metadata.channel(0) == Channel("DAPI", 465)


def test_the_users_own_names_are_kept(described):
    assert described(ZEISS, 2, ["nuclei", "actin"] * 2).channel(1) == GFP._replace(name="actin")


def test_malformed_xml_does_not_cost_the_calibration(described):
    assert described("<OME><Image></OME>").scale == {"X": 1, "Y": 1}


@needs_data
def test_a_real_import_from_olympus():
    metadata = read_series(DATA / "files" / "xy_12bit__saturated_plant.tif")[0].metadata
    assert (metadata.objective, metadata.channel(0)) == ((0.4, 1), Channel())
