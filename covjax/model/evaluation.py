"""`evaluate_expression`: a formula typed as in a study file, as a number."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from covjax.model.expression import Expression


def evaluate_expression(text: str, values: Mapping[str, Any] | None = None, /, **named: Any) -> Any:
    """The value of an expression, given that of each name in it. Arrays broadcast.

    >>> float(evaluate_expression("beta / (gamma + mu)", {"beta": 0.5, "gamma": 0.2}, mu=0.05))
    2.0
    """
    given = {**(values or {}), **named}
    expression = Expression(text).check_names(given)
    return expression({name: np.asarray(given[name], dtype=float) for name in expression.names}, np)[()]
