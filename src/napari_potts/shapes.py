"""Shapes of arrays, and rectangular regions in them."""

Shape = tuple[int, ...]
#: A slice for each spatial axis, with its start and its stop given.
Region = tuple[slice, ...]


def whole(shape: Shape) -> Region:
    return tuple(slice(0, length) for length in shape)


def shape_of(region: Region) -> Shape:
    return tuple(part.stop - part.start for part in region)


def origin_of(region: Region) -> tuple[int, ...]:
    """The index of the region's first pixel."""
    return tuple(part.start for part in region)


def grown(region: Region, margin: tuple[int, ...], shape: Shape) -> tuple[Region, Region]:
    """The region with a margin, as far as the image goes, and the place of the original within that."""
    outer, inner = [], []
    for part, width, length in zip(region, margin, shape, strict=True):
        start = max(part.start - width, 0)
        outer.append(slice(start, min(part.stop + width, length)))
        inner.append(slice(part.start - start, part.stop - start))
    return tuple(outer), tuple(inner)
