"""Tomography with few angles and with a missing wedge: the default, beside a start from Aᵀf and from the truth."""

import numpy as np
import tifffile
from common import heading, noisy, options, row, timed
from skimage import data, transform

import napari_potts as potts
from napari_potts.samples import three_phases

SIDE = 192
NOISE = 0.005  # of the highest value in the scan
FROM_BACKPROJECTION = {"init": "adjoint", "method": "admm", "mu0": 0.016, "mu_growth": 1.3}
SCANS = {"12 angles": np.arange(0, 180, 15), "45 angles over 110°": np.linspace(0, 110, 45)}
given = options(__doc__, needs_data=True)


def compare(name, scan, truth, operator):
    facts = {"operator": operator, "bounds": (0, None)}
    ours, seconds = timed(lambda: potts.solve(scan, **facts), 2)
    plain, plain_seconds = timed(lambda: potts.solve(scan, ours.gamma, **facts, **FROM_BACKPROJECTION), 2)
    lowest = potts.solve(scan, ours.gamma, init=truth, **facts).energy
    correlations = (f"{np.corrcoef(each.image.ravel(), truth.ravel())[0, 1]:.3f}" for each in (ours, plain))
    row(
        name,
        *correlations,
        *(f"{each.energy / lowest:.2f}" for each in (ours, plain)),
        f"{seconds / plain_seconds:.1f}",
    )


def generated():
    y, x = np.indices((SIDE, SIDE)) - (SIDE - 1) / 2
    specimens = {
        "Shepp–Logan": transform.resize(data.shepp_logan_phantom(), (SIDE, SIDE), order=0),
        "three phases": three_phases((SIDE, SIDE), 11) / 3 * (np.hypot(y, x) < 0.45 * SIDE),
    }
    for specimen, truth in specimens.items():
        for name, angles in SCANS.items():
            operator = potts.Radon(angles, SIDE)
            clean = operator.forward(truth)
            compare(f"{specimen}, {name}", noisy(clean, NOISE * clean.max()), truth, operator)


def tooth():
    """A real scan at a quarter of its width. The result from all its 181 angles stands for the truth."""
    scan = transform.downscale_local_mean(tifffile.imread(given.data / "sinogram/tooth.tif"), (1, 4))
    angles, centre = np.loadtxt(given.data / "sinogram/angles_deg.txt"), (296.2 - 1.5) / 4
    truth = potts.solve(scan, operator=potts.Radon(angles, scan.shape[1], centre=centre), bounds=(0, None)).image
    for name, views in {"8 angles": np.s_[::23], "56 angles over 110°": np.s_[:111:2]}.items():
        compare(f"a real tooth, {name}", scan[views], truth, potts.Radon(angles[views], scan.shape[1], centre=centre))


heading("scan", "correlation", "from Aᵀf", "energy / from the truth's", "from Aᵀf", "time / from Aᵀf")
generated()
tooth()
