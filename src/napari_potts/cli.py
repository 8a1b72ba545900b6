"""The `napari-potts` command."""

import argparse
import os
import sys
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import napari_potts
from napari_potts.io.settings_file import load_settings
from napari_potts.io.text import parse_numbers, read_angles
from napari_potts.model.recipe import OperatorSettings, Recipe
from napari_potts.model.settings import ObjectSettings, SolverSettings
from napari_potts.validation import StrictModel

SOME_FAILED, BAD_REQUEST, INTERRUPTED = 1, 2, 130
_LISTS = "sigma", "spacing", "psf_spacing", "channels"
# Giving one of these flags chooses its operator, unless --operator does.
_IMPLIED = {
    "sigma": "gaussian",
    "psf_file": "psf",
    "motion_length": "motion",
    "motion_angle": "motion",
    "wavelength": "widefield",
    "angles": "radon",
    "numerical_aperture": "widefield",
}


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        return _demo(options.folder) if options.command == "demo" else _run(options)
    except (ValueError, MemoryError, OSError) as error:
        print(f"napari-potts: {error}", file=sys.stderr)
        return BAD_REQUEST
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return INTERRUPTED


class _Parser(argparse.ArgumentParser):
    def _print_message(self, message: str, file: Any = None) -> None:
        encoding = getattr(file, "encoding", None) or "utf-8"  # the help has Greek letters, and some consoles none
        super()._print_message(message.encode(encoding, "replace").decode(encoding), file)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(prog="napari-potts", description="Deblur and segment images in one step, without training.")
    parser.add_argument("--version", action="version", version=napari_potts.__version__)
    commands = parser.add_subparsers(dest="command", required=True)
    demo = commands.add_parser("demo", help="open napari on a sample; with no display, solve it and write the results")
    demo.add_argument("-o", "--out", dest="folder", type=Path, default=Path("results"), help="for use with no display")
    # No abbreviations: a new flag must not break a script that used one.
    run = commands.add_parser(
        "run",
        help="solve images and write labels, restored images and measurements",
        allow_abbrev=False,
        usage="%(prog)s IMAGE [IMAGE ...] -o FOLDER [options]",
    )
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
    run.add_argument("--scheduler", metavar="ADDRESS", help="run on this dask.distributed cluster")
    run.add_argument(
        "--memory", type=float, metavar="GB", help="tile images that need more (default: 80%% of what is free)"
    )
    run.add_argument(
        "--tile", type=int, metavar="PIXELS", help="solve in tiles of this side, a power of two, and write OME-Zarr"
    )
    run.add_argument("--quiet", action="store_true", help="report only failures")
    models: dict[str, type[StrictModel]] = {
        "blur": OperatorSettings,
        "objects": ObjectSettings,
        "solver": SolverSettings,
    }
    groups = {title: run.add_argument_group(title) for title in ("image", *models)}
    for name, field in Recipe.model_fields.items():
        group = groups[next((title for title, model in models.items() if name in model.model_fields), "image")]
        kinds = field.annotation, *get_args(field.annotation)
        choices = next((get_args(kind) for kind in kinds if get_origin(kind) is Literal), None)
        choices = choices and choices + ("auto",) * (field.default is None)
        how: dict[str, Any] = {"choices": choices} if choices else {"metavar": "N"}
        if bool in kinds:
            how = {"action": argparse.BooleanOptionalAction}
        elif name == "bounds":
            how = {"nargs": 2, "metavar": ("LOW", "HIGH")}
        elif name in _LISTS:
            how = {"metavar": "N[,N...]"}
        elif name in ("angles", "axes") or name.endswith("_file"):
            how = {"metavar": "LETTERS" if name == "axes" else "FILE"}
        default = (
            ""
            if field.default in (None, (None, None))
            else f" Default: {field.default[0] if name in _LISTS else field.default}."
        )
        group.add_argument(
            f"--{name.replace('_', '-')}", default=argparse.SUPPRESS, help=f"{field.description}{default}", **how
        )
    return parser


def _recipe(options: argparse.Namespace) -> Recipe:
    given = {name: value for name, value in vars(options).items() if name in Recipe.model_fields}
    for name, value in given.items():
        if name == "bounds":
            given[name] = [None if word.lower() in ("auto", "none") else word for word in value]
        elif isinstance(value, str) and value.lower() == "auto":
            given[name] = None
        elif name in _LISTS:
            given[name] = parse_numbers(value)
        elif name == "angles":
            given[name] = read_angles(Path(value))
        elif name.endswith("_file"):
            given[name] = os.path.abspath(value)
    recipe = load_settings(options.settings) if options.settings else Recipe()
    implied = {operator for name, operator in _IMPLIED.items() if name in given}
    if recipe.operator == "confocal":
        implied.discard("widefield")
    if implied and "operator" not in given:
        if len(implied) > 1:
            raise ValueError(
                f"The flags describe several kinds of blur: {', '.join(sorted(implied))}. Choose one with --operator."
            )
        given["operator"] = implied.pop()
    return recipe.changed(**given)


def _run(options: argparse.Namespace) -> int:
    recipe = _recipe(options)
    if options.memory is not None and not 0.5 <= options.memory < 1e6:
        raise ValueError(f"--memory is {options.memory:g}. Give the number of gigabytes, at least 0.5.")
    # Imported here, so that --help and mistakes in the flags are answered at once.
    from tqdm import tqdm

    from napari_potts.batch.run import Options, Report, run_batch

    outcomes: Counter[str] = Counter()
    with tqdm(
        total=100,
        disable=options.quiet,
        bar_format="{percentage:3.0f}% |{bar}| {elapsed} < {remaining}",
        mininterval=0.1 if sys.stderr.isatty() else 10,
    ) as bar:

        def report(each: Report) -> None:
            outcomes[each.outcome] += 1
            if each.outcome == "failed":
                tqdm.write(f"FAILED {each.path}: {each.message}", file=sys.stderr)
            elif not options.quiet:
                tqdm.write(f"{each.path.name}: {each.message}")

        memory = options.memory and int(options.memory * 1e9)
        how = Options(options.overwrite, options.scheduler, memory, options.tile)
        run_batch(
            options.images,
            options.folder,
            recipe,
            how,
            report,
            lambda done: bar.update(max(int(100 * done) - bar.n, 0)),
        )
        bar.update(100 - bar.n)
    if not options.quiet:
        summary = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
        print(
            f"{summary}." + (f" The results are in {options.folder.absolute()}" if set(outcomes) != {"failed"} else "")
        )
    return SOME_FAILED if outcomes["failed"] else 0


def _demo(folder: Path) -> int:
    if sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY"):
        from napari_potts.widgets.demo import show_demo

        show_demo()
        return 0
    from napari_potts.samples import write_demo_image

    print("There is no display, so the sample is solved without napari.")
    path, sigma = write_demo_image(folder)
    return main(["run", str(path), "-o", str(folder), "--sigma", str(sigma)])
