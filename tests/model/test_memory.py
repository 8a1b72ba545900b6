import subprocess
import sys

import pytest

from napari_potts.model import memory


@pytest.fixture
def groups(tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "MEMBERSHIP", tmp_path / "membership")
    for name in ("SLURM_MEM_PER_NODE", "SLURM_MEM_PER_CPU"):
        monkeypatch.delenv(name, raising=False)
    return tmp_path


@pytest.mark.parametrize(
    ("line", "root", "limit", "used"),
    [
        ("0::/job/step", "", "memory.max", "anon"),
        ("4:memory:/job/step", "memory", "memory.limit_in_bytes", "total_rss"),
    ],
)
def test_a_limit_on_a_group_above_counts_less_what_is_used(groups, line, root, limit, used):
    job = groups / root / "job"
    (job / "step").mkdir(parents=True)
    (groups / "membership").write_text(f"7:cpu:/\n{line}\n")
    (job / "step" / limit).write_text("max\n")
    (job / limit).write_text("5000\n")
    (job / "memory.stat").write_text(f"file 3000\n{used} 1000\n")
    assert memory.available_bytes() == 4000


def test_a_slurm_job(groups, monkeypatch):
    assert memory.room_under_limits() == []
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "100000")
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    assert memory.room_under_limits() == [pytest.approx(400_000 * 2**20, rel=0.02)]
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "1")
    assert memory.available_bytes() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces it")
def test_a_run_beyond_ulimit_is_refused_before_it_starts():
    code = """
import resource, numpy as np, psutil, napari_potts as potts
solve = potts.solve
limit = psutil.Process().memory_info().vms + (1 << 30)
resource.setrlimit(resource.RLIMIT_AS, (limit, limit))
solve(np.broadcast_to(np.float32(0), (4000, 4000)))
"""
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "MemoryError: This needs about" in done.stderr
