"""Denoising an array that is on disk: its statistics, weight and tolerance, then its rounds."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from tvrecon.errors import InputError
from tvrecon.imaging.arguments import non_finite_error, working_dtype
from tvrecon.imaging.auto_weight import choose_weight, regions_of
from tvrecon.imaging.solving import DEFAULT_ACCURACY, ITERATION_LIMIT, SAFE_EXPONENT
from tvrecon.io.atomic import write_text
from tvrecon.model import HUBER_SHARE, TVModel
from tvrecon.tiling import tiles
from tvrecon.tiling.result import Stitched
from tvrecon.tiling.rounds import Goal, solve_in_rounds
from tvrecon.tiling.tiles import Sample
from tvrecon.tiling.volume import Volume
from tvrecon.tiling.workers import Waves, Workers
from tvrecon.windows import grid_windows, largest_block


class _Summary(NamedTuple):
    mean: float
    spread: float
    least: float
    greatest: float


@dataclass(frozen=True)
class LargeJob:
    """The arguments of `denoise` that are the same for every sample."""

    model: TVModel
    huber: bool = False
    huber_delta: float | None = None
    sigma: float | None = None
    strength: float = 1.0
    tol: float | None = None
    max_iter: int | None = None

    def solve(
        self,
        volumes: list[Volume],
        weights: list[Any],
        folder: Path,
        workers: Workers,
        dtype: np.dtype,
    ) -> tuple[Stitched, dict[str, np.ndarray]]:
        """The result, and each sample's figures. A weight is "auto", a number or a `Volume`."""
        pieces = [
            self._solve_one(volume, weight, folder / f"sample-{index}", workers)
            for index, (volume, weight) in enumerate(zip(volumes, weights, strict=True))
        ]
        outcomes = workers.run_together(pieces)
        parts = [
            (volume, store) for volume, (store, _) in zip(volumes, outcomes, strict=True) if store
        ]
        figures = {name: np.array([row[name] for _, row in outcomes]) for name in outcomes[0][1]}
        return Stitched(volumes[0].store, parts, dtype), figures

    def _solve_one(self, volume: Volume, weight: Any, home: Path, workers: Workers) -> Waves:
        record = home / "facts.json"
        if not record.exists():
            write_text(record, json.dumps((yield from self._find_facts(volume, weight, workers))))
        facts = json.loads(record.read_text())
        data, weights = _Summary(*facts["data"]), _Summary(*facts["weight"])
        figures = {"weight": weights.mean} | ({"sigma": facts["sigma"]} if weight == "auto" else {})
        is_exact = weights.greatest == 0 or data.least == data.greatest
        if is_exact and self.model.low <= data.least and data.greatest <= self.model.high:
            return None, figures | {"iterations": 0, "error_bound": 0.0, "converged": True}

        magnitude = max(-data.least, data.greatest)
        tol = DEFAULT_ACCURACY * min(weights.mean, data.spread) if self.tol is None else self.tol
        limit = 0 if is_exact else ITERATION_LIMIT if self.max_iter is None else self.max_iter
        is_extreme = abs(math.frexp(magnitude)[1]) > SAFE_EXPONENT
        dtype = "float64" if is_extreme else working_dtype(volume.store.dtype.name)
        weight = weight if isinstance(weight, Volume) else weights.mean
        sample = Sample(volume, weight, self.model, self._delta(data), workers.threads)
        goal = Goal(tol, limit, dtype, weights.greatest, magnitude)
        end = yield from solve_in_rounds(sample, goal, home, workers.task_bytes)
        bound = 0.0 if is_exact else end.bound
        return end.state(home, volume).v, figures | {
            "iterations": end.iterations,
            "error_bound": bound,
            "converged": bound <= tol,
        }

    def _delta(self, data: _Summary) -> float | None:
        return (self.huber_delta or HUBER_SHARE * data.spread or 1.0) if self.huber else None

    def _find_facts(self, volume: Volume, weight: Any, workers: Workers) -> Waves:
        data, sigma = (yield from _summarise(volume, workers, "image")), None
        if weight == "auto":
            choice = partial(
                _choose, volume, self.model, self._delta(data), self.sigma, workers.threads
            )
            [(chosen, sigma)] = yield "choosing the weight", [choice]
            weight = chosen * self.strength
        if isinstance(weight, Volume):
            weights = yield from _summarise(weight, workers, "weight")
        else:
            weights = _Summary(float(weight), 0.0, float(weight), float(weight))
        if not (weights.least >= 0 and weights.greatest < math.inf):
            raise InputError(
                f"The weight must be finite and >= 0, but has the value {weights.least:g}."
            )
        return {"data": data, "weight": weights, "sigma": sigma}


def _choose(volume: Volume, model: TVModel, *settings: Any) -> tuple[float, float]:
    dtype = working_dtype(volume.store.dtype.name)
    return choose_weight(
        np.stack([volume.read(window, dtype) for window in regions_of(volume.space)]),
        model,
        *settings,
    )


def _summarise(volume: Volume, workers: Workers, name: str) -> Waves:
    space, dtype = volume.space, working_dtype(volume.store.dtype.name)
    block = largest_block(
        space, (1,) * len(space), max(1, min(workers.task_bytes // 16, 2**24) // volume.channels)
    )
    rows = yield (
        f"measuring the {name}",
        [partial(tiles.summarise, volume, cell, dtype) for cell in grid_windows(space, block)],
    )
    if bad := [row for row in rows if row[5]]:
        raise non_finite_error(sum(row[5] for row in bad), tuple(min(row[6] for row in bad)), name)
    counts, means, variances, least, greatest = np.array([row[:5] for row in rows]).T
    mean = float(np.average(means, weights=counts))
    spread = math.sqrt(np.average(variances + (means - mean) ** 2, weights=counts))
    return _Summary(mean, spread, float(least.min()), float(greatest.max()))
