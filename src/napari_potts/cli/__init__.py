"""The `napari-potts` command.

The solvers and the viewer are imported where they are needed, so that --help and mistakes in the flags are answered
at once.
"""

import argparse
import codecs
import os
import sys
import unicodedata
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from io import TextIOWrapper
from pathlib import Path

from napari_potts.cli.flags import about_unused_flags, make_parser, recipe_from

# Exit statuses
SOME_FAILED = 1
BAD_REQUEST = 2  # the status that argparse uses
INTERRUPTED = 130  # as shells report Ctrl-C

GIGABYTE = 1e9
LEAST_GIGABYTES = 0.5  # the least --memory; Python and the libraries take most of it
MOST_GIGABYTES = 1e6  # a larger --memory was probably meant as bytes
BAR_STEPS = 100  # the bar shows whole percents
BAR_FORMAT = "{percentage:3.0f}% |{bar}| {elapsed} < {remaining}"

_ERROR_HANDLER = "napari_potts_transliterate"
_ASCII = {"‖": "||", "∇": "grad ", "−": "-", "–": "-", "·": "*", "×": "x", "µ": "u", "°": " deg", "ᵀ": "'", "…": "..."}
_ASCII |= dict.fromkeys("“”", '"') | {"λ": "lambda"}  # its Unicode name is "lamda"


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default with the process's own arguments, and return its exit status."""
    _transliterate_output()
    flags = make_parser().parse_args(arguments)
    try:
        return _demo(flags.folder) if flags.command == "demo" else _run(flags)
    except (ValueError, MemoryError, OSError) as error:
        print(f"napari-potts: {error}", file=sys.stderr)
        return BAD_REQUEST
    except KeyboardInterrupt:
        print("Interrupted. The same command goes on from here.", file=sys.stderr)
        return INTERRUPTED


def _run(flags: argparse.Namespace) -> int:
    """Run a batch and print a line for each image. A progress bar is drawn only on a terminal, and then erased."""
    recipe = recipe_from(flags)
    memory = _memory_bytes(flags.memory)
    for warning in about_unused_flags(flags, recipe):
        print(f"WARNING {warning}", file=sys.stderr)

    from tqdm import tqdm

    from napari_potts.batch.runner import Options, Report, run_batch
    from napari_potts.results.conditions import read_conditions

    def may_discard(manual_edits: str) -> bool:
        if flags.discard_corrections or not (sys.stdin and sys.stdin.isatty()):
            return bool(flags.discard_corrections)
        with tqdm.external_write_mode(), suppress(EOFError):
            return input(f"Replace {manual_edits}? [y/N] ").strip().lower() in ("y", "yes")
        return False

    options = Options(
        overwrite=flags.overwrite,
        scheduler=flags.scheduler,
        memory=memory,
        tile=flags.tile,
        may_discard=may_discard,
        settings_file=flags.settings,
        conditions=read_conditions(flags.conditions) if flags.conditions else None,
    )
    outcomes: Counter[str] = Counter()
    has_bar = sys.stderr.isatty() and not flags.quiet
    bar = tqdm(total=BAR_STEPS, disable=not has_bar, leave=False, bar_format=BAR_FORMAT)

    def report(each: Report) -> None:
        if each.outcome != "warned":
            outcomes[each.outcome] += 1
        with tqdm.external_write_mode():
            for warning in each.warnings:
                print(f"WARNING {each.path}: {warning}", file=sys.stderr)
            if each.outcome == "failed":
                print(f"FAILED {each.path}: {each.message}", file=sys.stderr)
            elif each.message and not flags.quiet:
                print(f"{each.path.name}: {each.message}", flush=True)  # a log gets the line as the image finishes

    def progress(fraction: float) -> None:
        steps = int(BAR_STEPS * fraction)
        bar.update(max(steps - bar.n, 0))

    with bar:
        run_batch(flags.images, flags.folder, recipe, options, report, progress)
    if not flags.quiet:
        print(_summary(outcomes, flags.folder))
    return SOME_FAILED if outcomes["failed"] else 0


def _memory_bytes(gigabytes: float | None) -> int | None:
    """Check the value of --memory, and return it in bytes."""
    if gigabytes is None:
        return None
    if not LEAST_GIGABYTES <= gigabytes < MOST_GIGABYTES:
        raise ValueError(f"--memory is {gigabytes:g}. Give the number of gigabytes, at least {LEAST_GIGABYTES}.")
    return int(gigabytes * GIGABYTE)


def _summary(outcomes: Counter[str], folder: Path) -> str:
    """Return the last line of a run: how many images had each outcome, and where the results are."""
    counts = ", ".join(f"{count} {outcome}" for outcome, count in outcomes.items())
    if set(outcomes) == {"failed"}:
        return f"{counts}."
    return f"{counts}. The results are in {folder.absolute()}"


def _demo(folder: Path) -> int:
    """Show the sample in napari, or without a display solve it into `folder`."""
    has_display = sys.platform != "linux" or os.environ.get("DISPLAY") or os.environ.get("WAYLAND_DISPLAY")
    if has_display:
        from napari_potts.widgets.demo import show_demo

        show_demo()
        return 0
    from napari_potts.samples import write_demo_image

    print("There is no display, so the sample is solved without napari.", flush=True)
    path, sigma = write_demo_image(folder)
    return main(["run", str(path), "-o", str(folder), "--sigma", str(sigma)])


def _transliterate_output() -> None:
    """Make stdout and stderr write an ASCII equivalent of each character that their encoding lacks."""
    codecs.register_error(_ERROR_HANDLER, _transliterated)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors=_ERROR_HANDLER)


def _transliterated(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if character not in _ASCII and name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()  # ₀ is 0, and é is e
    return _ASCII.get(character, plain or "?")
