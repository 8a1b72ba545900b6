"""Joining parts into objects, likeliest pairs first, until shape and brightness speak against it."""

from math import prod
from typing import NamedTuple

import numpy as np

from napari_potts.objects import constants
from napari_potts.objects.constants import Joining
from napari_potts.objects.hierarchy import TINY
from napari_potts.objects.parts import Terrain
from napari_potts.objects.sums import Parts

# Bounds on single pieces of evidence, so that none overrules all others.
MOST_STEP = 1.5
MOST_DIP = 0.5
LEAST_NOTCH = 0.3  # pixels
LEAST_ODDNESS = 0.01


class Contacts(NamedTuple):
    """For each pair of touching parts: the greatest depth between them, and sums as in `Parts`."""

    first: np.ndarray
    second: np.ndarray
    depths: np.ndarray
    cores: np.ndarray
    core_light: np.ndarray

    @classmethod
    def of(cls, terrain: Terrain) -> "Contacts":
        columns = []
        for axis in range(terrain.parts.ndim):
            parts, depth, relief = (image.ravel() for image in terrain)
            step = prod(terrain.parts.shape[axis + 1 :])
            here = np.flatnonzero(parts[step:] != parts[:-step])
            is_within = here // step % terrain.parts.shape[axis] < terrain.parts.shape[axis] - 1
            here = here[is_within & (parts[here] > 0) & (parts[here + step] > 0)]
            there = here + step
            depths = (depth[there] + depth[here]) / 2
            cores = depths.astype(float) ** 2 + TINY
            columns.append((parts[there], parts[here], depths, cores, cores * np.minimum(relief[there], relief[here])))
        return cls(*map(np.concatenate, zip(*columns, strict=True))).regrouped(np.arange(terrain.parts.max() + 1))

    def regrouped(self, table: np.ndarray) -> "Contacts":
        """Part i becomes part table[i]; each pair is then listed once."""
        first, second = np.sort([table[self.first], table[self.second]], axis=0)
        is_apart = first != second
        keys, rows = np.unique(first[is_apart].astype(np.int64) * len(table) + second[is_apart], return_inverse=True)
        depths = np.zeros(len(keys))
        np.maximum.at(depths, rows, self.depths[is_apart])
        cores, core_light = (np.bincount(rows, column[is_apart], len(keys)) for column in (self.cores, self.core_light))
        return Contacts(keys // len(table), keys % len(table), depths, cores, core_light)


def evidence(parts: Parts, peaks: np.ndarray, contacts: Contacts, typical_size: float) -> np.ndarray:
    """(pairs, fields of `Joining`). `peaks` is the greatest depth in each part."""
    a, b = contacts.first, contacts.second
    union = parts.united(a, b)
    roundness = parts.roundness * parts.sizes
    heights = parts.core_heights.clip(TINY)
    lower = np.minimum(heights[a], heights[b])
    at_contact = contacts.core_light / contacts.cores
    shallower = np.minimum(peaks[a], peaks[b]).clip(TINY)
    fields = {
        "constant": np.ones(len(a)),
        "neck": contacts.depths / shallower,
        "notch": np.log(LEAST_NOTCH + (shallower - contacts.depths).clip(0)),
        "dip": (1 - at_contact / lower).clip(-MOST_DIP, MOST_DIP),
        "step": np.log(np.maximum(heights[a], heights[b]) / lower).clip(max=MOST_STEP),
        "rounding": union.roundness - (roundness[a] + roundness[b]) / union.sizes,
        "oddness": np.log(LEAST_ODDNESS - union.roundness.clip(max=0)),
        "largeness": union.log_areas(typical_size).clip(0),
    }
    return np.column_stack([fields[name] for name in Joining._fields])


def join(terrain: Terrain, parts: Parts, typical_size: float, least_odds: float) -> tuple[np.ndarray, Parts]:
    """The object of each part, and the objects' sums. In each round, pairs that are each other's best are joined."""
    contacts = Contacts.of(terrain)
    owners = np.arange(len(parts.sizes))
    peaks = np.zeros(len(owners))
    flat = terrain.parts.ravel()
    starts = np.append(0, np.flatnonzero(flat[1:] != flat[:-1]) + 1)
    np.maximum.at(peaks, flat[starts], np.maximum.reduceat(terrain.depth.ravel(), starts).astype(float))
    while True:
        odds = (evidence(parts, peaks, contacts, typical_size) * constants.JOINING).sum(axis=1)
        ranks = np.argsort(np.argsort(odds, kind="stable"))
        best = np.full(len(owners), -1)
        for side in (contacts.first, contacts.second):
            np.maximum.at(best, side, ranks)
        is_joined = (odds > least_odds) & (ranks == best[contacts.first]) & (ranks == best[contacts.second])
        if not is_joined.any():
            return owners, parts
        kept, lost = contacts.first[is_joined], contacts.second[is_joined]
        table = np.arange(len(owners))
        table[lost] = kept
        peaks[kept] = np.maximum(peaks[kept], peaks[lost])
        owners, parts, contacts = table[owners], parts.regrouped(table), contacts.regrouped(table)
