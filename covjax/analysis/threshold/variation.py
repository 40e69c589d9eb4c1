"""Whether a model's rates change with time, and whether they repeat."""

import numpy as np
from jaxtyping import Array

from covjax.analysis.system import System
from covjax.analysis.threshold.matrix_free import is_large
from covjax.core.compilation import quick_kernel
from covjax.model import dynamics
from covjax.model.base import Model
from covjax.model.file_model import FileModel
from covjax.model.knots import Knots

_SAMPLES = 4096
_SAME = 1e-3  # of a rate's largest value, which allows for a rounded pi


def sample_times(model: Model, count: int = _SAMPLES) -> np.ndarray:
    """Times on every scale, after one within each stretch between the model's known jumps."""
    random, jumps = np.random.default_rng(0), np.unique([0.0, *np.asarray(_jump_times(model))])
    between = (jumps + np.append(jumps[1:], jumps[-1] + 1))[jumps >= 0] / 2
    return np.concatenate([between, random.random(count) * random.choice([1, 10, 100, 1e3, 1e3, 1e5], count)])


def names_in_rates(model: Model) -> set[str]:
    """All that the derivatives use, through any formulas between."""
    names = dynamics.formulation(model)
    used = {name for formula in names.derivatives.values() for name in formula.names}
    return used.union(*(names.formulas[name].names for name in names.needed_by(used)))


def uses_time(model: Model, system: System) -> bool:
    """Whether `t` itself changes a rate."""
    if isinstance(model, FileModel):
        names = names_in_rates(model)
        # A pulse may be too brief for any sample to meet. Only a zero can have switched it off.
        if "t" not in names or all(system[name] for name in names & {*model.parameters} & {*system.names}):
            return "t" in names
    times = np.append(system.time, sample_times(model, 200 if is_large(model) else _SAMPLES))
    rates = system.over(times).rates(np.tile(_mixed(system), (times.size, 1))).derivatives
    return not np.allclose(rates, rates[0], rtol=1e-13, atol=0, equal_nan=True)


def varying_parameters(model: Model) -> list[str]:
    return [name for name, value in dynamics.inputs(model).items() if isinstance(value, Knots)]


def why_not_periodic(model: Model, system: System, period: float, horizon: float) -> str | None:
    """Compare each flow with itself one period later, up to the horizon and for ten periods at least."""
    for name in varying_parameters(model):
        if np.ptp(np.asarray(dynamics.inputs(model)[name].values)):
            return f"{name} follows knots, which do not repeat"
    times = np.random.default_rng(0).uniform(0, max(horizon, 10 * period), _SAMPLES)
    times = np.concatenate([sample_times(model, 0), times])
    states = np.tile(_mixed(system), (times.size, 1))
    # Less the flows at no infection, for those that enter it: imports need not repeat.
    entering = np.array([arrow.target in system.structure.infected for arrow in system.structure.arrows])
    now, later = (
        held.rates(states).flows - entering * np.nan_to_num(held.rates(states * ~system.infected).flows)
        for held in (system.over(times), system.over(times + period))
    )
    with np.errstate(all="ignore"):
        gaps = np.nan_to_num(
            np.abs(later - now) / np.abs(now + 1e-9 * system.rates(states[:1]).flows).max(axis=0)
        )
    if not np.any(gaps > _SAME):
        return None
    row, column = np.unravel_index(np.argmax(gaps), gaps.shape)
    return (
        f"The rates do not repeat after {period:g}: the flow {system.structure.flows[column]} differs "
        f"between t = {times[row]:.6g} and {times[row] + period:.6g}"
    )


@quick_kernel
def _jump_times(model: Model) -> Array:
    return dynamics.jump_times(model)


def _mixed(system: System) -> np.ndarray:
    """A state with some people in every compartment."""
    return system.start + np.linspace(0.1, 0.2, system.start.size) * (system.start.sum() or 1.0)
