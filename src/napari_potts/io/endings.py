"""Recognising image files by their endings. Nothing slow is imported, since napari checks every file with this."""

import re
from pathlib import Path

#: The module and the function that read each ending.
READERS = {
    **dict.fromkeys((".tif", ".tiff", ".btf", ".tf8", ".tf2", ".lsm", ".stk"), ("tiff", "read_tiff")),
    **dict.fromkeys((".png", ".jpg", ".jpeg", ".bmp", ".gif", ".webp"), ("plain_formats", "read_picture")),
    **dict.fromkeys((".npy", ".npz"), ("plain_formats", "read_numpy")),
    **dict.fromkeys((".dv", ".r3d"), ("deltavision", "read_deltavision")),
    ".zarr": ("ome_zarr", "read_zarr"),
    ".czi": ("czi", "read_czi"),
    ".nd2": ("nd2", "read_nd2"),
    ".lif": ("lif", "read_lif"),
}
OTHER_READER = "bioio_plugins", "read_with_bioio"
#: Images that only a bioio plugin can read. A batch must report such files, and not skip them silently.
OTHER_ENDINGS = {
    *(".ims", ".oib", ".oif", ".oir", ".vsi", ".lof", ".xlef", ".lei", ".zvi", ".sld", ".sldy", ".ics", ".obf", ".msr"),
    *(".svs", ".ndpi", ".scn", ".mrxs", ".qptiff", ".bif", ".vms", ".flex", ".c01", ".dib", ".pic", ".ipl", ".sif"),
    *(".mrc", ".dm3", ".dm4", ".ser", ".emd", ".sdt", ".ptu", ".dcimg", ".cxd", ".klb", ".n5", ".h5", ".hdf5", ".hdf"),
    *(".dcm", ".nii", ".nii.gz", ".nrrd", ".mha", ".mhd", ".fits", ".jp2", ".j2k", ".jxl", ".heic", ".pgm", ".ppm"),
    *(".psd", ".exr", ".avi", ".mov", ".mp4", ".tif.gz", ".tiff.gz"),
}
_ZARR_MARKS = "zarr.json", ".zarray", ".zgroup"
_TIFF_SIGNATURES = b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"


def ending_of(path: Path) -> str:
    """Return a file's ending in lower case. A Zarr store, or a TIFF with an unknown ending, is told by its content."""
    ending = "".join(path.suffixes[-2:] if path.suffix.lower() == ".gz" else path.suffixes[-1:]).lower()
    if path.is_dir():
        is_zarr = ending == ".zarr" or any((path / mark).is_file() for mark in _ZARR_MARKS)
        return ".zarr" if is_zarr else ending * (ending in OTHER_ENDINGS)
    is_known = ending in READERS or ending in OTHER_ENDINGS
    return ".tif" if not is_known and _starts_like_tiff(path) else ending


def _starts_like_tiff(path: Path) -> bool:
    if not path.is_file():
        return False
    try:
        with path.open("rb") as file:
            return file.read(4) in _TIFF_SIGNATURES
    except OSError:
        return False


def looks_like_image(path: Path) -> bool:
    ending = ending_of(path)
    return ending in READERS or ending in OTHER_ENDINGS


def stem_of(path: Path) -> str:
    """Return the stem for naming results and layers. An image within a Zarr store is named after the store too."""
    stem = path.stem[:-4] if path.stem.lower().endswith(".ome") else path.stem
    store = next((parent for parent in path.parents if parent.suffix.lower() == ".zarr"), None)
    if store is None or path.suffix.lower() in READERS:
        return stem
    return "_".join([stem_of(store), *path.relative_to(store).parts])


def names_labels(name: str) -> bool:
    """Return whether a name is one that a batch, Cellpose or the like gives to a label image."""
    return re.search(r"[-_](labels?|masks?|seg|segmentation)(\.cells|\.spots)?( |$)", name, re.IGNORECASE) is not None
