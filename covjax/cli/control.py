"""`covjax control`."""

from typing import Annotated

import typer

from covjax.cli.shared import (
    Device,
    Fitted,
    Horizon,
    Json,
    Output,
    Set,
    StudyName,
    chosen_device,
    emit,
    open_study,
    progress,
)
from covjax.core.errors import InputError, located, unknown

Strategy = Annotated[
    list[str] | None,
    typer.Option("--strategy", metavar="NAME", help="Solve only this strategy, and `none`. Repeatable."),
]
Subsets = Annotated[bool, typer.Option("--subsets", help="Make a strategy of every subset of the controls.")]
Effect = Annotated[
    str | None,
    typer.Option("--effect", metavar="NAME", help="What a strategy averts: infections, burden or a flow."),
]


def command(
    study: StudyName,
    strategy: Strategy = None,
    subsets: Subsets = False,
    effect: Effect = None,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Find each strategy's optimal controls, verify them, score any policies, and rank them all."""
    with progress("Optimising") as step, chosen_device(device):
        loaded = open_study(study, set_, horizon, fitted, output)
        problem = loaded.problem or loaded.scoring
        if problem is None:
            raise InputError(
                f"{study} has nothing to optimise. Add [controls] and [objective], or [policies] to compare; "
                "`covjax new example.toml` writes a study that has the first two."
            )

        from covjax.control.comparison import all_subsets, compare_strategies

        if horizon is not None and problem.end_time is not None:
            raise InputError(
                "--horizon: this study chooses its end. Change `end_time` in [objective] instead."
            )
        strategies = {} if loaded.problem is None else all_subsets(problem) if subsets else loaded.strategies
        for name in strategy or ():
            if name not in (*strategies, "none"):
                with located("--strategy"):
                    raise unknown("strategy", name, [*strategies, "none"])
        chosen = {name: controls for name, controls in strategies.items() if not strategy or name in strategy}
        result = compare_strategies(
            problem, chosen, policies=loaded.policies, effect=effect or loaded.effect, progress=step
        )
    emit(result, "control", loaded, output, json)
