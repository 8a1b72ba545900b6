"""Writers of small Zeiss, Leica and DeltaVision files, made from the formats' layouts."""

import struct
from typing import NamedTuple

import imagecodecs
import numpy as np


class CziBlock(NamedTuple):
    """Pixels of 16 bits at the `starts`. `zoom` is the logical size over the stored one, for y and x or for both."""

    pixels: np.ndarray
    starts: dict
    compression: int = 0
    zoom: object = 1
    is_pyramid: bool = False
    xml: str = ""


def write_czi(path, blocks, metadata="", stamps=(), part=0):
    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = bytearray(544), []
    for block in blocks:
        starts = {"X": 0, "Y": 0} | block.starts
        stored = dict(zip("YX", block.pixels.shape, strict=True))
        logical = dict(zip("YX", np.multiply(block.pixels.shape, block.zoom).astype(int), strict=True))
        fields = b"DV", 1, len(content), part, block.compression, block.is_pyramid, 0, b"", len(starts)
        entry = struct.pack("<2siqiiBB4si", *fields)
        for axis, start in starts.items():
            entry += struct.pack("<4siifi", axis.encode(), start, logical.get(axis, 1), 0, stored.get(axis, 1))
        raw = block.pixels.astype("<u2").tobytes()
        data = {
            0: raw,
            2: imagecodecs.lzw_encode(raw),
            5: imagecodecs.zstd_encode(raw),
            6: b"\3\1\1" + imagecodecs.zstd_encode(raw[::2] + raw[1::2]),
        }[block.compression]
        sizes = struct.pack("<iiq", len(block.xml), 0, len(data))
        content += segment(b"ZISRAWSUBBLOCK", sizes + entry.ljust(240, b"\0") + block.xml.encode() + data)
        entries.append(entry)
    places = dict.fromkeys(("directory", "metadata", "attachments"), 0)

    def append(name, kind, body):
        places[name] = len(content)
        content.extend(segment(kind, body))

    append("directory", b"ZISRAWDIRECTORY", struct.pack("<i124x", len(entries)) + b"".join(entries))
    if metadata:
        xml = f"<ImageDocument><Metadata>{metadata}</Metadata></ImageDocument>".encode()
        append("metadata", b"ZISRAWMETADATA", struct.pack("<i252x", len(xml)) + xml)
    if stamps:
        listing = struct.pack("<ii", 8 + 8 * len(stamps), len(stamps)) + np.array(stamps, "<f8").tobytes()
        entry = struct.pack("<2s10xq20x8s80s", b"A1", len(content), b"CZTIMS", b"TimeStamps")
        append("stamps", b"ZISRAWATTACH", struct.pack("<i12x128s112x", len(listing), entry) + listing)
        append("attachments", b"ZISRAWATTDIR", struct.pack("<i252x", 1) + entry)
    header = struct.pack("<i48xqqiq", 1, places["directory"], places["metadata"], 0, places["attachments"])
    content[:544] = segment(b"ZISRAWFILE", header.ljust(512, b"\0"))
    path.write_bytes(content)


def write_deltavision(path, planes, times=1, waves=(525,), order=0, lens=0, panels=0, records=(), byte_order="<"):
    """The planes as they are stored. A record holds a plane's seconds, and the stage's x and y."""
    count, height, width = planes.shape
    floats = np.zeros((len(records), 40), f"{byte_order}f4")
    floats[:, 9:12] = np.reshape(records, (-1, 3))
    header = bytearray(1024)
    for at, kinds, values in (
        (0, "4i", (width, height, count, 6)),
        (40, "3f", (0.5, 0.5, 2)),
        (92, "iH", (floats.nbytes, 0xC0A0)),
        (128, "2h", (8, 32)),
        (160, "2h", (100 if panels else 0, lens)),
        (180, "2h", (times, order)),
        (196, f"{len(waves) + 1}h", (len(waves), *waves)),
        (880, "i", (panels,)),
    ):
        struct.pack_into(byte_order + kinds, header, at, *values)
    path.write_bytes(header + floats.tobytes() + planes.astype(f"{byte_order}u2").tobytes())


def write_lif(path, pixels, axes, folder="", further_xml="", stored_planes=None):
    """Pixels of 16 bits in the order in which they are stored. The axes may have C several times."""
    pixels = np.ascontiguousarray(pixels, "<u2")
    channel_steps = [step for axis, step in zip(axes, pixels.strides, strict=True) if axis == "C"]
    channel_shape = [length for axis, length in zip(axes, pixels.shape, strict=True) if axis == "C"]
    channels = "".join(
        '<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" Min="0" Max="1" '
        f'Unit="" LUTName="" IsLUTInverted="0" BitInc="0" BytesInc="{int(np.dot(index, channel_steps))}"/>'
        for index in np.ndindex(*channel_shape)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{"XYZT".index(axis) + 1}" NumberOfElements="{length}" Origin="0" BitInc="0" '
        f'Length="{(length - 1) * (1 if axis == "T" else 1e-6)}" Unit="{"s" if axis == "T" else "m"}" '
        f'BytesInc="{step}"/>'
        for axis, length, step in zip(axes, pixels.shape, pixels.strides, strict=True)
        if axis != "C"
    )
    data = pixels.reshape(-1, *pixels.shape[-2:])[:stored_planes].tobytes()
    image = f"<ImageDescription><Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
    element = f'<Data><Image>{image}{further_xml}</Image></Data><Memory Size="{len(data)}" MemoryBlockID="B"/>'
    element = f'<Element Name="Series1">{element}</Element>'
    for name in filter(None, (folder, "project")):
        element = f'<Element Name="{name}"><Data/><Children>{element}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{element}</LMSDataContainerHeader>'.encode("utf-16-le")
    header = struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml
    path.write_bytes(header + struct.pack("<IIBQBI", 0x70, 16, 0x2A, len(data), 0x2A, 1) + b"B\0" + data)
