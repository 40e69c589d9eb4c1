"""What sweeps and decisions need of a study, which is defined above them."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol, Self

from covjax.model.base import Model
from covjax.sweeps.distributions import Distribution

if TYPE_CHECKING:
    from covjax.control.problem import Problem
    from covjax.fitting.specification import FitSpec


@dataclass(frozen=True, match_args=False)
class StudyLike(Protocol):
    model: Model
    horizon: float
    time_unit: str
    problem: "Problem | None"
    strategies: Mapping[str, tuple[str, ...]]
    effect: str
    fit: "FitSpec | None"
    uncertainty: Mapping[str, Distribution] | None

    def replace(self, values: Mapping[str, Any] | None = None, /, *, horizon: float | None = None) -> Self:
        """A copy with other values."""
