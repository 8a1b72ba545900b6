"""The deblurred picture beside Richardson-Lucy at its best step, and the brightness and size of small discs."""

import tracemalloc
from functools import partial

import numpy as np
import tifffile
from common import blur, heading, labelled_images, noisy, options, row, timed
from scipy import ndimage, signal
from skimage import measure

import napari_potts as potts

given = options(__doc__, needs_data=True)


def psnr(image, sharp):
    return -10 * np.log10(np.mean((image - sharp) ** 2))


def richardson_lucy(data, blurred, steps):
    floor = np.percentile(data, 1) - 0.01 * np.ptp(data)
    counts = (data - floor).clip(1e-6)
    estimate = np.full(data.shape, counts.mean())
    for _ in range(steps):
        estimate = estimate * blurred(counts / blurred(estimate))
        yield estimate + floor


def best_richardson_lucy(data, sigma, sharp):
    """The step that is nearest to the sharp image, which no user could know."""
    return max(richardson_lucy(data, lambda image: blur(image, sigma), 80), key=lambda image: psnr(image, sharp))


def photons(light, seed):
    return (np.random.default_rng(seed).poisson(20 * light + 1) - 1) / 20


def peak_bytes(call):
    tracemalloc.start()
    call()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def fitted_psnr(image, sharp):
    """Two microscopes share no scale, so the best gain and offset are fitted first. The rim is left out."""
    image, sharp = image[8:-8, 8:-8].ravel(), sharp[8:-8, 8:-8].ravel().astype(float)
    fitted = np.polyval(np.polyfit(image, sharp, 1), image)
    extent = np.ptp(np.percentile(sharp, (0.1, 99.9)))
    return psnr(fitted / extent, sharp / extent)


def through(image, psf):
    return signal.fftconvolve(np.pad(image, len(psf) // 2, "symmetric"), psf, "valid").clip(1e-9)


heading("real pair", "best step", "its PSNR", "data", "30 steps", "deblur", "estimated σ", "fitted σ")
for name, (aperture, wavelength, pixel, microscope) in {
    "widefield": (1.3, 0.525, 0.0626, "widefield"),
    "actin": (1.4, 0.66, 0.02, "confocal"),
    "synapses": (1.4, 0.64, 0.06, "confocal"),
}.items():
    psf = potts.theoretical_psf(aperture, wavelength, (pixel, pixel), refractive_index=1.515, microscope=microscope)
    for path in sorted((given.data / "pairs" / name / "images").iterdir()):
        data, sharp = tifffile.imread(path), tifffile.imread(path.parents[1] / "sharp" / path.name)
        steps = [fitted_psnr(each, sharp) for each in richardson_lucy(data, partial(through, psf=psf), 150)]
        picture = potts.deblur(potts.solve(data, operator=potts.Convolution(psf)))
        leads = np.array([fitted_psnr(data, sharp), steps[29], fitted_psnr(picture, sharp)]) - max(steps)
        fitted = max(np.arange(0.5, 8, 0.25), key=lambda sigma: fitted_psnr(blur(sharp.astype(float), sigma), data))
        figures = *(f"{each:+.2f}" for each in leads), potts.estimate_blur(data), fitted
        row(name, np.argmax(steps) + 1, f"{max(steps):.1f}", *figures)

# The constants were chosen on other nuclei: every tenth from the third.
nuclei = [image for number, (image, _) in enumerate(labelled_images(given.data / "nuclei")) if number % 10 in (0, 4, 7)]
membranes = ndimage.median_filter(tifffile.imread(given.data / "files/xyc_16bit__membranes_nuclei_hot_pixel.tif")[0], 3)
volume = tifffile.imread(given.data / "stacks/cells3d2ch.tiff")[1]
heading("specimen", "images", "data", "result.image", "Richardson-Lucy", "deblur", "worst lead", "time", "memory")
for name, images, sigma, spoil in (
    ("nuclei, σ = 3, noise 0.02", nuclei, 3, lambda light, seed: noisy(light, 0.02, seed)),
    ("nuclei, σ = 2, 20 photons", nuclei, 2, photons),
    ("membranes, σ = 1.5, noise 0.05", [membranes], 1.5, lambda light, seed: noisy(light, 0.05, seed)),
    ("nuclei in 3-D, likewise", [volume], 1.5, lambda light, seed: noisy(light, 0.05, seed)),
):
    scores, costs = [], []
    for seed, image in enumerate(images):
        sharp = image / np.percentile(image, 99.8)
        data = spoil(blur(sharp, sigma), seed)

        def solve(data=data, sigma=sigma):
            return potts.solve(data, operator=potts.GaussianBlur(sigma))

        result, solving = timed(solve, 2)
        picture, deblurring = timed(lambda result=result: potts.deblur(result), 1)  # a second would be cached
        pictures = data, result.image, best_richardson_lucy(data, sigma, sharp), picture
        scores.append([psnr(each, sharp) for each in pictures])
        memory = peak_bytes(partial(potts.deblur, solve())) / peak_bytes(solve)
        costs.append([deblurring / solving, memory])
    leads = np.diff(scores)[:, -1]
    row(name, len(images), *(f"{each:.1f}" for each in (*np.mean(scores, 0), leads.min())), *np.mean(costs, 0).round(2))

heading("radius / σ", "brightness: Potts", "Richardson-Lucy", "area: Potts", "Richardson-Lucy")
y, x = np.indices((252, 252))
for radius in (3, 4.5, 6, 15):
    is_disc = np.hypot(y % 42 - 20.6, x % 42 - 20.3) < radius
    sharp = 0.1 + 0.8 * is_disc
    data = noisy(blur(sharp, 3), 0.05)
    result = potts.solve(data, operator=potts.GaussianBlur(3))
    ours = potts.measure(result, potts.find_objects(result))
    peer = best_richardson_lucy(data, 3, sharp)
    theirs = potts.measure(peer, measure.label(peer > (0.1 + np.percentile(peer[is_disc], 95)) / 2))
    brightness = (np.median(each - 0.1) / 0.8 for each in (ours["restored_mean_0"], theirs["raw_mean_0"]))
    areas = (np.median(table["pixels"]) / (is_disc.sum() / 36) for table in (ours, theirs))
    row(radius / 3, *(f"{each:.2f}" for each in (*brightness, *areas)))
