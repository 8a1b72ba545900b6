"""Signs that a compressed stream is cut short, for the codecs that then make up pixels without an error."""

import struct

_END_OF_JPEG = b"\xff\xd9"  # also that of JPEG 2000
_BLOSC_HEADER = struct.Struct("<12xI")  # it ends with the length of the whole stream
# Zstandard stores data as it is unless it can save 1/64 of it, so an intact stream never ends in twice as many zeros.
MOST_ZERO_SHARE = 1 / 32
FEWEST_ZEROS = 64  # bytes; shorter runs may not be worth compressing


def is_cut_jpeg(stream: bytes) -> bool:
    return _END_OF_JPEG not in stream


def is_cut_blosc(stream: bytes) -> bool:
    return len(stream) < _BLOSC_HEADER.size or len(stream) < _BLOSC_HEADER.unpack_from(stream)[0]


def is_cut_zstd(stream: bytes) -> bool:
    """Return whether zeros stand in for the end of a stream, as after an interrupted copy."""
    return stream.endswith(bytes(max(FEWEST_ZEROS, int(len(stream) * MOST_ZERO_SHARE))))
