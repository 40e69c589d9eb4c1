"""Gradients and sweeps of the model in `strata`. They are apart because they take minutes."""

from typing import Any

import equinox as eqx

import covjax
from benchmarks.harness import Row
from benchmarks.strata import scaling


def _infections(model: covjax.Model) -> Any:
    return covjax.simulate(model, times=[365.0])["infections"][-1]


def _sweep(model: covjax.Model) -> Any:
    return covjax.sweep(model, vary={"beta": (0.04, 0.06, 32)}, horizon=365.0, measures="total:infections")


def run(quick: bool = False) -> list[Row]:
    gradient = eqx.filter_jit(eqx.filter_grad(_infections))
    regions = (1, 2) if quick else (1, 13, 130)
    return [*scaling("a gradient", gradient, regions), *scaling("a sweep of 32 runs", _sweep, regions)]
