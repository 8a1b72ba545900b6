"""The commands and their flags."""

import argparse
from pathlib import Path

import napari_potts
from napari_potts.cli.flags import add_setting_flags


def make_parser() -> argparse.ArgumentParser:
    """The parser of `demo` and `run`. The attribute `command` of its result says which was given."""
    parser = argparse.ArgumentParser(
        prog="napari-potts", description="Deblur and segment images in one step, without training."
    )
    parser.add_argument("--version", action="version", version=napari_potts.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="open napari on a sample; with no display, solve it and write the results")
    demo.add_argument("-o", "--out", dest="folder", type=Path, default=Path("results"), help="for use with no display")
    run = commands.add_parser(
        "run",
        help="solve images and write labels, restored images and measurements",
        allow_abbrev=False,  # a new flag must not break a script that used an abbreviation
        usage="%(prog)s IMAGE [IMAGE ...] -o FOLDER [options]",
    )
    _add_batch_flags(run)
    add_setting_flags(run)
    return parser


def _add_batch_flags(run: argparse.ArgumentParser) -> None:
    """The flags that are no settings: what to read, where to write, and how to run."""
    run.add_argument("images", nargs="+", metavar="IMAGE", help="files, folders or patterns")
    run.add_argument(
        "-o", "--out", dest="folder", type=Path, required=True, metavar="FOLDER", help="where the results go"
    )
    run.add_argument(
        "--settings",
        type=Path,
        metavar="FILE",
        help="settings saved by the widget or an earlier run; flags override them",
    )
    run.add_argument("--overwrite", action="store_true", help="replace results that exist")
    run.add_argument(
        "--discard-corrections",
        action="store_true",
        help="with --overwrite, also replace labels that were corrected by hand, without asking",
    )
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    run.add_argument(
        "--memory",
        type=float,
        metavar="GB",
        help="tile images that need more (default: 80%% of what is free, or allowed)",
    )
    run.add_argument(
        "--tile", type=int, metavar="PIXELS", help="solve in tiles of this side, a power of two, and write OME-Zarr"
    )
    run.add_argument("--quiet", action="store_true", help="report only failures and warnings")
