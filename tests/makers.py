"""Writers of small Zeiss, Leica, DeltaVision and Micro-Manager files, made from the formats' layouts."""

import json
import struct
from typing import NamedTuple

import imagecodecs
import numpy as np


class CziBlock(NamedTuple):
    """Pixels of 16 bits at the `starts`, with any colours last and blue first.

    `zoom` is the logical size over the stored one, for y and x or for both. `lost_bytes` are cut from the pixels' end.
    """

    pixels: np.ndarray
    starts: dict
    compression: int = 0
    zoom: object = 1
    is_pyramid: bool = False
    xml: str = ""
    lost_bytes: int = 0


def write_czi(path, blocks, metadata="", stamps=(), part=0):
    def segment(name, body):
        return struct.pack("<16sqq", name, len(body), len(body)) + body

    content, entries = bytearray(544), []
    for block in blocks:
        starts = {"X": 0, "Y": 0} | block.starts
        stored = dict(zip("YX", block.pixels.shape[:2], strict=True))
        logical = dict(zip("YX", np.multiply(block.pixels.shape[:2], block.zoom).astype(int), strict=True))
        pixel_type = 4 if block.pixels.ndim == 3 else 1  # Bgr48 or Gray16
        fields = b"DV", pixel_type, len(content), part, block.compression, block.is_pyramid, 0, b"", len(starts)
        entry = struct.pack("<2siqiiBB4si", *fields)
        for axis, start in starts.items():
            entry += struct.pack("<4siifi", axis.encode(), start, logical.get(axis, 1), 0, stored.get(axis, 1))
        raw = block.pixels.astype("<u2").tobytes()[: -block.lost_bytes or None]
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


class LifImage(NamedTuple):
    """Pixels in the order in which they are stored. The axes may have C several times, and end in S, blue first."""

    pixels: np.ndarray
    axes: str
    name: str = "Series1"
    further_xml: str = ""
    stored_planes: int | None = None
    row_padding: int = 0  # bytes


def write_lif(path, pixels, axes, folder="", further_xml="", stored_planes=None):
    """One image of 16 bits."""
    write_lif_images(path, [LifImage(np.asarray(pixels, "<u2"), axes, "Series1", further_xml, stored_planes)], folder)


def write_lif_images(path, images, folder=""):
    element, blocks = "", b""
    for number, image in enumerate(images):
        description, data = _lif_description_and_bytes(image)
        memory = f'<Memory Size="{len(data)}" MemoryBlockID="{number}"/>'
        element += f'<Element Name="{image.name}"><Data><Image>{description}</Image></Data>{memory}</Element>'
        blocks += struct.pack("<IIBQBI", 0x70, 16, 0x2A, len(data), 0x2A, 1) + str(number).encode("utf-16-le") + data
    for name in filter(None, (folder, "project")):
        element = f'<Element Name="{name}"><Data/><Children>{element}</Children></Element>'
    xml = f'<LMSDataContainerHeader Version="2">{element}</LMSDataContainerHeader>'.encode("utf-16-le")
    path.write_bytes(struct.pack("<IIBI", 0x70, len(xml) + 5, 0x2A, len(xml) // 2) + xml + blocks)


def _lif_description_and_bytes(image):
    pixels, axes = np.ascontiguousarray(image.pixels), image.axes
    row_axes = axes.index("X")
    rows = pixels.reshape(*pixels.shape[:row_axes], -1).view("u1")
    rows = np.pad(rows, [(0, 0)] * row_axes + [(0, image.row_padding)], constant_values=255)
    steps = rows.strides[:-1] + pixels.strides[row_axes:]
    channel_steps = [step for axis, step in zip(axes, steps, strict=True) if axis in "CS"]
    channel_shape = [length for axis, length in zip(axes, pixels.shape, strict=True) if axis in "CS"]
    channels = "".join(
        f'<ChannelDescription DataType="{int(pixels.dtype.kind == "f")}" Resolution="{8 * pixels.itemsize}" '
        f'ChannelTag="{3 - index[-1] if "S" in axes else 0}" NameOfMeasuredQuantity="" Min="0" Max="1" '
        f'Unit="" LUTName="" IsLUTInverted="0" BitInc="0" BytesInc="{int(np.dot(index, channel_steps))}"/>'
        for index in np.ndindex(*channel_shape)
    )
    dimensions = "".join(
        f'<DimensionDescription DimID="{"XYZT".index(axis) + 1}" NumberOfElements="{length}" Origin="0" BitInc="0" '
        f'Length="{(length - 1) * (1 if axis == "T" else 1e-6)}" Unit="{"s" if axis == "T" else "m"}" '
        f'BytesInc="{step}"/>'
        for axis, length, step in zip(axes, pixels.shape, steps, strict=True)
        if axis not in "CS"
    )
    description = f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions>"
    data = rows.reshape(-1, *rows.shape[-2:])[: image.stored_planes].tobytes()
    return f"<ImageDescription>{description}</ImageDescription>{image.further_xml}", data


def write_micro_manager(path, planes, summary):
    """A stack of 16 bits. `planes` has the pixels by their channel, slice, frame and position."""
    text = json.dumps({"MicroManagerVersion": "2.0", **summary}).encode()
    text += b" " * (len(text) % 2)
    content, index = bytearray(40) + text, b""
    for number, (place, pixels) in enumerate(planes.items()):
        start = len(content)
        record = json.dumps({"ElapsedTime-ms": 1000 * place[2] ** 2}).encode().ljust(39) + b"\0"
        pixels_start = start + 162  # after 13 tags, where readers expect them
        end = pixels_start + pixels.nbytes
        height, width = pixels.shape
        values = {256: width, 257: height, 258: 16, 259: 1, 262: 1, 273: pixels_start, 274: 1, 277: 1, 278: height}
        values |= {279: pixels.nbytes, 284: 1, 296: 1}
        content += struct.pack("<H", 13) + b"".join(struct.pack("<HHII", tag, 4, 1, v) for tag, v in values.items())
        next_page = end + len(record) if number + 1 < len(planes) else 0
        content += struct.pack("<HHIII", 51123, 2, len(record), end, next_page) + pixels.tobytes() + record
        index += struct.pack("<5I", *place, start)
    marks = 54773648, len(content), 483765892, 0, 99384722, 0, 2355492, len(text)
    content[:40] = b"II*\0" + struct.pack("<9I", 40 + len(text), *marks)
    path.write_bytes(content + struct.pack("<II", 3453623, len(planes)) + index)
