"""The message for an unreadable file names the right cause: the file, or a bug."""

import numpy as np
import pytest
import tifffile

from napari_potts.batch.graph import Failure
from napari_potts.io import tiff, tiff_pixels
from napari_potts.io.read import read_stacks
from napari_potts.io.settings_file import load_settings


@pytest.fixture
def path(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", np.arange(4096, dtype="u2").reshape(64, 64), compression="zlib")
    return tmp_path / "a.tif"


def message(path):
    with pytest.raises(ValueError, match=f"{path.name} cannot be read") as caught:
        read_stacks(path)[0].load(())
    return str(caught.value)


@pytest.mark.parametrize("kind", [TypeError, KeyError, ValueError])
@pytest.mark.parametrize("place", [(tiff, "describe_tiff"), (tiff_pixels, "_streams")], ids=["opening", "loading"])
def test_a_bug_is_not_blamed_on_the_file(path, monkeypatch, kind, place):
    def fail(*_, **__):
        raise kind("an interface has changed")

    monkeypatch.setattr(*place, fail)
    text = message(path)
    assert ("report" in text, kind.__name__ in text, "Copy or export" in text) == (True, True, False)
    assert "damaged" not in Failure.of(kind("anything")).message


def test_damaged_pixels_are_blamed_on_the_file(path):
    path.write_bytes(path.read_bytes()[:-500] + bytes(500))
    assert "Copy or export the file again" in message(path)


@pytest.mark.parametrize("ending", ["tif", "czi", "nd2", "lif", "dv", "png", "npy", "npz"])
@pytest.mark.parametrize("content", [b"", bytes(range(256)) * 8], ids=["empty", "other"])
def test_content_of_another_format_is_blamed_on_the_file(tmp_path, ending, content):
    (tmp_path / f"a.{ending}").write_bytes(content)
    assert "Copy or export the file again" in message(tmp_path / f"a.{ending}")


def test_settings_that_are_nested_too_deeply_are_refused(tmp_path):
    (tmp_path / "s.json").write_text("[" * 200_000)
    with pytest.raises(ValueError, match="nested too deeply"):
        load_settings(tmp_path / "s.json")
