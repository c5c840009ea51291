"""Where slices lie, be they the files of a folder or the frames of a file."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from tvrecon._util.extras import require
from tvrecon.errors import UnsupportedError
from tvrecon.io.file_format import Series

MICRONS_PER_MM = 1000.0
_SAME_PLACE = 1e-3  # mm; scanners round positions to about this
_EVEN = 0.1  # Gaps that differ from the usual one by a larger share of it get a note.
_UNEVEN = "The slices are unevenly spaced, and were taken to lie at their usual distance."
# What the slices of one volume have in common, and what tells apart those at one place.
_SHARED = "SeriesInstanceUID", "Rows", "Columns", "BitsAllocated", "PixelRepresentation"
_SHARED += "SamplesPerPixel", "PhotometricInterpretation", "EchoNumbers", "ImageType"  # type: ignore[assignment]
_TURN = "TemporalPositionIdentifier", "AcquisitionNumber", "InstanceNumber"


def read_dataset(path: Path, **options: Any) -> Any:
    return require("pydicom", "formats").dcmread(path, force=True, **options)


def of_frame(dataset: Any, frame: int, group: str, keyword: str) -> Any:
    """An attribute from a frame's own functional group, the shared one, or the dataset."""
    own = dataset.get("PerFrameFunctionalGroupsSequence") or []
    for holder in (*own[frame : frame + 1], *dataset.get("SharedFunctionalGroupsSequence", [])):
        for item in holder.get(group) or []:
            if item.get(keyword) is not None:
                return item.get(keyword)
    return dataset.get(keyword)


@dataclass(frozen=True)
class Place:
    facing: tuple[float, ...]
    depth: float  # mm along the normal


def place_of(dataset: Any, frame: int = 0) -> Place | None:
    axes = of_frame(dataset, frame, "PlaneOrientationSequence", "ImageOrientationPatient")
    corner = of_frame(dataset, frame, "PlanePositionSequence", "ImagePositionPatient")
    try:
        directions = np.array(axes or (1, 0, 0, 0, 1, 0), float).reshape(2, 3)
        depth = float(np.cross(*directions) @ np.array(corner, float))
    except (TypeError, ValueError):
        return None
    return Place(tuple(directions.round(2).ravel().tolist()), depth) if np.isfinite(depth) else None


def volumes(depths: Sequence[float]) -> list[list[int]]:
    """Indices, by depth. Where several slices lie at one place, the k-th goes into volume k."""
    places: list[list[int]] = []
    for index in sorted(range(len(depths)), key=depths.__getitem__):
        if not places or depths[index] - depths[places[-1][0]] > _SAME_PLACE:
            places.append([])
        places[-1].append(index)
    rounds = itertools.zip_longest(*map(sorted, places))
    return [[index for index in indices if index is not None] for indices in rounds]


def slice_distance(depths: Sequence[float]) -> tuple[float | None, tuple[str, ...]]:
    """In microns, from depths in order; and any note on it."""
    gaps = np.diff(depths)
    if not len(gaps):
        return None, ()
    usual = float(np.median(gaps))
    return usual * MICRONS_PER_MM, (_UNEVEN,) * bool((abs(gaps - usual) > _EVEN * usual).any())


def find_series(paths: list[Path]) -> list[Series]:
    """Files of one series and orientation that say where they lie. The others stand alone."""
    groups: dict[object, list[tuple[Any, ...]]] = {}
    for path in paths:
        try:
            with warnings.catch_warnings(action="ignore"):
                dataset = read_dataset(path, stop_before_pixels=True)
                place = place_of(dataset)
                if place and "Rows" in dataset and int(dataset.get("NumberOfFrames") or 1) == 1:
                    key = place.facing, *(str(dataset.get(name)) for name in _SHARED)
                    turn = [int(dataset.get(name) or 0) for name in _TURN]
                    groups.setdefault(key, []).append((turn, path, place.depth))
        except UnsupportedError:
            return []
        except Exception:  # The file will be named when its turn comes.
            continue
    found = []
    for members in groups.values():
        _, files, depths = zip(*sorted(members), strict=True)
        for indices in volumes(depths):
            distance, notes = slice_distance([depths[k] for k in indices])
            found.append(Series(tuple(files[k] for k in indices), distance, notes))
    return [series for series in found if len(series.paths) > 1]
