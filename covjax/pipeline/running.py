"""`write_report`: all that a study allows, from the fit to the page."""

import os
import threading
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import as_completed
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from covjax.core.devices import Threads, beside, sized_for
from covjax.core.errors import InputError
from covjax.core.result import Result
from covjax.core.user_code import follows_edits
from covjax.model import dynamics
from covjax.pipeline import parts
from covjax.pipeline.parts import Progress
from covjax.report import page
from covjax.report.blocks import Context, Details, Heading, Section, section_of
from covjax.report.document import Document, context_of
from covjax.report.drawing import Drawn, draw_now
from covjax.report.output import RESULTS, check_folder, default_folder
from covjax.study.loading import Study, load


@dataclass(frozen=True, eq=False)
class Report:
    """A written report.

    Attributes:
        path: The page. `results.json`, the tables and the figures are beside it.
        parts: Each result that was computed, under its key in `results.json`.
        reached: Whether every part was completed and passed its checks.

    Examples:
        >>> report = covjax.write_report("ethiopia", "report")
        >>> report.parts["fit"].verified
        True
    """

    path: Path
    parts: Mapping[str, Result] = field(repr=False)
    reached: bool
    _document: Document = field(repr=False)

    @property
    def verified(self) -> bool:
        """The same as `reached`, under the name that other results use."""
        return self.reached

    @property
    def warnings(self) -> list[str]:
        return self._document.warnings

    def to_dict(self) -> dict[str, Any]:
        """The keys of `results.json`."""
        return self._document.results()


class _PartResult(NamedTuple):
    section: Section
    result: Any = None
    content: dict[str, Any] | None = None


@follows_edits
def write_report(
    study: Study | str | os.PathLike[str] = "ethiopia",
    output: str | os.PathLike[str] | None = None,
    *,
    data: Any = None,
    fit_options: Mapping[str, Any] | None = None,
    seed: int = 0,
    progress: Callable[[str], None] | None = None,
) -> Report:
    """Fit the study, then analyse, simulate and control it at the fitted values, and write one page.

    Args:
        study: A study, a study file or a built-in name.
        output: The folder to write in. By default, `covjax-NAME` in the working directory.
        data: A table to fit in place of the study's own.
        fit_options: Other arguments of `covjax.fit`, such as `where` or `profile`.
        seed: For every random draw.
        progress: Called with a few words as each step starts, from any thread.

    Returns:
        The path of the page, and each part's result. A part that fails is marked in the page, and leaves the
        others in place.

    Raises:
        InputError: For bad data, before anything is written.

    Examples:
        >>> report = covjax.write_report("ethiopia", "report")
        >>> report.path.name, report.verified
        ('report.html', True)
    """
    study = study if isinstance(study, Study) else load(study)
    return run_study(study, output, data, fit_options, seed, progress, draw_now)


def run_study(
    study: Study,
    output: str | os.PathLike[str] | None,
    data: Any,
    fit_options: Mapping[str, Any] | None,
    seed: int,
    progress: Progress | None,
    start_drawing: Callable[[Section], Callable[[], Drawn]],
) -> Report:
    folder = default_folder(study.name) if output is None else Path(output)
    check_folder(folder, ["report.html", RESULTS])
    wants_fit = data is not None or bool(fit_options)
    if wants_fit and study.fit is None:
        raise InputError(
            f"{study.name} has no [fit] table, so it cannot use data. Add one that says what to observe."
        )

    outcomes: dict[str, _PartResult] = {}
    drawings: dict[str, Callable[[], Drawn]] = {}
    with sized_for(len(dynamics.structure(study.model).compartments)), _workers(progress) as (pool, step):
        fit, doubt, unfitted = None, [], study
        if wants_fit or (study.fit is not None and study.fit.estimate):
            pool.submit(parts.warm_up, study)
            study, outcomes["fit"] = _fit(study, data, {**(fit_options or {}), "seed": seed}, step)
            fit = outcomes["fit"].result
            if not outcomes["fit"].section.reached:
                cause = "failed a check" if fit is not None and fit.converged else "did not converge"
                values = (
                    "the study file's values, as the fit failed" if fit is None else f"a fit that {cause}"
                )
                doubt = [f"This rests on {values}."]

        context = context_of(study)
        jobs = parts.jobs(study, fit, seed, pool, step)
        if fit is not None and unfitted.fit is not None and unfitted.fit.forecast:
            from covjax.forecasting.forecasts import forecast  # slow to import

            options = {**(fit_options or {}), "seed": seed, "progress": step}
            jobs["forecast"] = pool.submit(forecast, unfitted, data, **options)
        pending = {future: key for key, future in jobs.items()}

        # matplotlib is not thread-safe, so only this thread draws, or hands figures to another process.
        if "fit" in outcomes:
            drawings["fit"] = start_drawing(outcomes["fit"].section)
        for future in as_completed(pending):
            key = pending[future]
            outcome = _outcome(key, future.result, context)
            if key == "simulation":
                warnings = [*outcome.section.warnings, *study.cautions]
                outcome = outcome._replace(section=replace(outcome.section, warnings=warnings))
            outcomes[key] = outcome._replace(section=_in_report(key, outcome.section, doubt))
            drawings[key] = start_drawing(outcomes[key].section)
        step("Writing the report")

    images = {}
    page.prepare(outcome.section for outcome in outcomes.values())
    for key, finished in reversed(drawings.items()):
        section, images[key] = finished()
        outcomes[key] = outcomes[key]._replace(section=section)
    ordered = {key: outcomes[key] for key in parts.TITLES if key in outcomes}
    content = {key: _with_status(outcomes[key]) if key in outcomes else None for key in parts.TITLES}
    sections = {key: outcome.section for key, outcome in ordered.items()}
    failed = [key for key, section in sections.items() if not section.reached]
    about = {"study": study.name, "title": study.title, "seed": seed, "not_reached": failed}
    document = Document("report", study, sections, {**about, **content}, seed).write(folder, images)
    results = {key: outcome.result for key, outcome in ordered.items() if outcome.result is not None}
    return Report(folder / document.page_name, results, document.reached, document)


def _fit(study: Study, data: Any, options: Mapping[str, Any], step: Progress) -> tuple[Study, _PartResult]:
    from covjax.fitting.estimation import fit
    from covjax.study.fitted import apply_fit

    try:
        result = fit(study, data, progress=step, **options)
        study = apply_fit(study, result)
    except InputError:
        raise
    except Exception as error:
        return study, _failure("fit", error)
    return study, _outcome("fit", lambda: result, context_of(study))


def _in_report(key: str, section: Section, doubt: list[str]) -> Section:
    """Fold the formulas after the model's own equations, and pass on any doubt about the fit."""
    if key == "formulas":
        headings = [at for at, block in enumerate(section.blocks) if isinstance(block, Heading)]
        if len(headings) < 2:
            return section
        derived = Details("Formulas derived from the model", section.blocks[headings[1] :])
        return replace(section, blocks=[*section.blocks[: headings[1]], derived])
    return section.doubted(doubt) if doubt else section


def _with_status(outcome: _PartResult) -> dict[str, Any] | None:
    status = {"verified": outcome.section.reached, "warnings": list(outcome.section.warnings)}
    return outcome.content and {**outcome.content, **status}


def _outcome(key: str, compute: Callable[[], Result], context: Context) -> _PartResult:
    try:
        result = compute()
        return _PartResult(section_of(result, context), result, result.to_dict())
    except Exception as error:
        return _failure(key, error)


def _failure(key: str, error: Exception) -> _PartResult:
    expected = isinstance(error, InputError)
    if os.environ.get("COVJAX_DEBUG") and not expected:
        raise error
    cause = str(error) if expected else f"{type(error).__name__}: {str(error)[:500]}"
    section = Section(parts.TITLES[key], ["This part could not be computed."], [cause], reached=False)
    return _PartResult(section)


@contextmanager
def _workers(progress: Progress | None) -> Iterator[tuple[Threads, Progress]]:
    """Threads for the parts, and a progress function that also stops them once the report is abandoned."""
    abandoned = threading.Event()

    def step(message: str) -> None:
        if abandoned.is_set():
            raise KeyboardInterrupt
        if progress:
            progress(message)

    with beside(parts.THREADS, "covjax-report") as pool:
        try:
            yield pool, step
        finally:
            abandoned.set()
