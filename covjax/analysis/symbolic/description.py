"""A model as expression trees and numbers: all that the symbolic process is told. Imports no JAX."""

from collections.abc import Mapping
from dataclasses import dataclass

from covjax.model.structure import Structure
from covjax.model.syntax import Node


class Untranslatable(Exception):
    """There is no formula. The message completes a sentence that ends in "because"."""


@dataclass(frozen=True)
class Description:
    structure: Structure
    values: Mapping[str, float]  # parameters, and controls at their baselines
    parameters: tuple[str, ...]
    controls: Mapping[str, tuple[float, float]]
    time: float
    formulas: Mapping[str, Node]  # named expressions, each after those that it uses
    derivatives: Mapping[str, Node]
    new_infections: Mapping[str, Node]
    starts: Mapping[str, Node]
    given: Mapping[str, Node]  # the disease-free values that the user gave
    objective: Mapping[str, Node]  # burden, cost and terminal
    disease_free: Mapping[str, float] | None  # the numerical state, which picks among solutions
    tallies: tuple[str, ...]
    conserved: tuple[tuple[str, ...], ...]
    strains: tuple[frozenset[str], ...]  # the sets of infected compartments that can be occupied alone

    @property
    def compartments(self) -> tuple[str, ...]:
        return self.structure.compartments

    @property
    def infected(self) -> tuple[str, ...]:
        return self.structure.infected
