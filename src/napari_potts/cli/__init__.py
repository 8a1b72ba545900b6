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

from napari_potts.cli.flags import make_parser, recipe_from

# Exit statuses
SOME_FAILED = 1
BAD_REQUEST = 2  # as argparse has it
INTERRUPTED = 130  # as shells report Ctrl-C

GIGABYTE = 1e9
LEAST_GIGABYTES = 0.5  # the program itself takes most of that
MOST_GIGABYTES = 1e6  # more was probably meant as bytes
BAR_STEPS = 100  # the bar shows whole percents
TERMINAL_SECONDS = 0.1  # between two drawings of the bar
LOG_SECONDS = 10  # a log keeps every drawing

_HANDLER = "napari_potts_spell_out"
_SIGNS = {"‖": "||", "∇": "grad ", "−": "-", "–": "-", "·": "*", "×": "x", "µ": "u", "°": " deg", "ᵀ": "'", "…": "..."}
_SIGNS |= dict.fromkeys("“”", '"') | {"λ": "lambda"}  # Unicode spells it without the b


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, by default with the process's own arguments, and return its exit status."""
    spell_out_what_is_lacking()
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
    """Run a batch, with a progress bar and a line for each image."""
    recipe = recipe_from(flags)
    memory = _memory_bytes(flags.memory)

    from tqdm import tqdm

    from napari_potts.batch.runner import Options, Report, run_batch

    def may_discard(hand_work: str) -> bool:
        if flags.discard_corrections or not (sys.stdin and sys.stdin.isatty()):
            return bool(flags.discard_corrections)
        with tqdm.external_write_mode(), suppress(EOFError):
            return input(f"Replace {hand_work}? [y/N] ").strip().lower() in ("y", "yes")
        return False

    options = Options(
        overwrite=flags.overwrite, scheduler=flags.scheduler, memory=memory, tile=flags.tile, may_discard=may_discard
    )
    outcomes: Counter[str] = Counter()
    bar = tqdm(
        total=BAR_STEPS,
        disable=flags.quiet,
        bar_format="{percentage:3.0f}% |{bar}| {elapsed} < {remaining}",
        mininterval=TERMINAL_SECONDS if sys.stderr.isatty() else LOG_SECONDS,
        delay=0 if sys.stderr.isatty() else LOG_SECONDS,
    )

    def report(each: Report) -> None:
        outcomes[each.outcome] += 1
        for warning in each.warnings:
            tqdm.write(f"WARNING {each.path}: {warning}", file=sys.stderr)
        if each.outcome == "failed":
            tqdm.write(f"FAILED {each.path}: {each.message}", file=sys.stderr)
        elif not flags.quiet:
            tqdm.write(f"{each.path.name}: {each.message}")

    def progress(fraction: float) -> None:
        steps = int(BAR_STEPS * fraction)
        bar.update(max(steps - bar.n, 0))

    with bar:
        run_batch(flags.images, flags.folder, recipe, options, report, progress)
        progress(1)
    if not flags.quiet:
        print(_summary(outcomes, flags.folder))
    return SOME_FAILED if outcomes["failed"] else 0


def _memory_bytes(gigabytes: float | None) -> int | None:
    """The value of --memory, checked."""
    if gigabytes is None:
        return None
    if not LEAST_GIGABYTES <= gigabytes < MOST_GIGABYTES:
        raise ValueError(f"--memory is {gigabytes:g}. Give the number of gigabytes, at least {LEAST_GIGABYTES}.")
    return int(gigabytes * GIGABYTE)


def _summary(outcomes: Counter[str], folder: Path) -> str:
    """The last line of a run: how many images had each outcome, and where to look."""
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

    print("There is no display, so the sample is solved without napari.")
    path, sigma = write_demo_image(folder)
    return main(["run", str(path), "-o", str(folder), "--sigma", str(sigma)])


def spell_out_what_is_lacking() -> None:
    """From now on, on both streams."""
    codecs.register_error(_HANDLER, _spelled_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelled_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_in_ascii, error.object[error.start : error.end])), error.end


def _in_ascii(character: str) -> str:
    name = unicodedata.name(character, "")
    if character not in _SIGNS and name.startswith("GREEK"):
        return name.split()[-1].lower()
    plain = unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()  # ₀ is 0, and é is e
    return _SIGNS.get(character, plain or "?")
