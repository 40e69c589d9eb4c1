"""What a report computes after the fit. The parts run in threads, as XLA works without the GIL."""

from collections.abc import Callable
from concurrent.futures import Executor, Future
from typing import TYPE_CHECKING, Any

from covjax.analysis.formulas import derive_formulas
from covjax.analysis.qualitative import analyze
from covjax.control.comparison import compare_tasks
from covjax.control.optimum import prepare
from covjax.control.task import make_task
from covjax.simulation.trajectory import simulate
from covjax.study.loading import Study
from covjax.sweeps.decisions import compare_under_uncertainty, task_before_decision

if TYPE_CHECKING:
    from covjax.fitting.results import Fit

Progress = Callable[[str], None]

# In the order of the page. A part's own section names it; these titles stand in for one that failed.
TITLES = {
    "fit": "Fit to the data",
    "forecast": "Forecast",
    "analysis": "Analysis",
    "simulation": "Simulation",
    "control": "Optimal control",
    "decision": "Decisions under uncertainty",
    "formulas": "Formulas",
}
THREADS = 4


def warm_up(study: Study) -> None:
    """Compile the control solvers while the fit runs, unless the fit will change the model's shape."""
    if study.problem is None or study.fit is None or study.fit.control_from == "end":
        return
    unknowns = study.fit.estimate.items()
    if all(name in study.model.parameters and not unknown.knots_every for name, unknown in unknowns):
        prepare(task_before_decision(study.problem, None), study.effect)


def jobs(
    study: Study, fit: "Fit | None", seed: int, pool: Executor, step: Progress
) -> dict[str, Future[Any]]:
    """Start each part that the study allows, the slowest first."""
    model, problem = study.model, study.problem
    started: dict[str, Future[Any]] = {}
    end = study.horizon + (float(problem.start_time) if problem else 0.0)
    if scored := problem or study.scoring:
        strategies = study.strategies if problem else {}
        decides = problem and (fit is not None or study.uncertainty)
        started["control"] = pool.submit(
            compare_tasks,
            *(scored, strategies, study.policies, study.effect, step),
            task_before_decision if decides else make_task,
        )
        if decides:
            control = started["control"]
            started["decision"] = pool.submit(
                lambda: compare_under_uncertainty(
                    study, fit=fit, comparison=control.result(), seed=seed, progress=step
                )
            )
    if model.infected:
        started["analysis"] = pool.submit(
            analyze,
            model,
            horizon=end,
            period=study.period,
            problem=problem,
            seed=seed,
            progress=step,
        )
    started["formulas"] = pool.submit(derive_formulas, model, problem=problem, progress=step)
    started["simulation"] = pool.submit(simulate, model, horizon=end)
    return started
