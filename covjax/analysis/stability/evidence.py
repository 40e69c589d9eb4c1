"""A claim about a whole region, and how far it was established."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from covjax.core.wording import listed

Status = Literal["shown", "supported", "refuted", "undecided"]
SAMPLES = 2048
ROUNDING = 1e-9  # of the terms that make up a quantity: a smaller violation is not counted


@dataclass(frozen=True)
class Check:
    """`shown` symbolically at the model's values, `supported` by sampling, `refuted` or `undecided`.

    A refuted claim fails at `point`. Sampling is evidence, not proof.
    """

    status: Status
    statement: str
    point: Mapping[str, float] | None = None

    @property
    def holds(self) -> bool:
        return self.status in ("shown", "supported")


def passed(is_shown: bool, statement: str) -> Check:
    """A claim that no sample contradicts."""
    return Check("shown" if is_shown else "supported", statement)


def joined(names: Iterable[str]) -> str:
    """Names in a sentence."""
    return listed(names, most=8)
