"""The gradient of a solve of the model in `strata`. It is apart because it takes minutes to compile."""

from typing import Any

import equinox as eqx

import covjax
from benchmarks.harness import Row
from benchmarks.strata import scaling


def _infections(model: covjax.Model) -> Any:
    return covjax.simulate(model, times=[365.0])["infections"][-1]


def run(quick: bool = False) -> list[Row]:
    gradient = eqx.filter_jit(eqx.filter_grad(_infections))
    return scaling("the gradient of a solve", gradient, (1, 2) if quick else (1, 13, 130))
