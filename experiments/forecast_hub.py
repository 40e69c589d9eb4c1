"""Score `outbreak` beside the European COVID-19 Forecast Hub's ensemble, and score forecasts of Ethiopia."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import covjax
from covjax.forecasting import scoring
from experiments.record import CREDIT, Record

PAGE = "forecasting.md"
HUB = Path(__file__).parents[2] / "shared" / "data" / "forecasts"
ETHIOPIA, ETHIOPIA_YEAR = 114_963_558, ("2021-03-31", "2022-03-23")
CAVEAT = (
    "These scores flatter covjax. The hub's teams forecast in real time, from counts that were later "
    "revised. covjax saw the final file, and its constants were chosen on these same countries and weeks."
)


def run(record: Record) -> None:
    if not HUB.is_dir():
        record.say("Skipped: the hub's scores are not in ../shared/data/forecasts.")
        return
    rows = pd.concat(score_country(country, hub) for country, hub in hub_scores().groupby("country"))
    by_horizon = {f"{horizon}": summary(part) for horizon, part in rows.groupby("horizon")}
    table = pd.DataFrame({**by_horizon, "all": summary(rows)}).T.rename_axis("weeks ahead")
    countries, origins = rows.country.nunique(), rows.origin.nunique()
    caption = f"Scores as a share of the hub baseline's, over {countries} countries and {origins} origins:"
    record.table("horizons", table, caption)
    record.say(CAVEAT)
    by_country = pd.DataFrame({name: summary(part) for name, part in rows.groupby("country")}).T
    record.table("countries", by_country.rename_axis("country"))
    wins = [
        int((by_country[f"covjax{scale}"].astype(float) < by_country[f"ensemble{scale}"].astype(float)).sum())
        for scale in ("", ", log")
    ]
    record.say(
        f"covjax has the lower score in {wins[0]} of the countries, and in {wins[1]} in the log. The flat "
        f"baseline of `--origins`, made from the final file, scores {relative(rows, 'flat'):.2f} of the "
        "hub's."
    )

    scores = {}
    for name, result in _ethiopia():
        for score in result.scores:
            scores[name, str(score.horizon or "all")] = {
                "score": f"{score.relative:.2f}",
                "score, log": f"{score.relative_log:.2f}",
                "in the 95% band": f"{score.coverage_95:.1%}",
                "bias": f"{score.bias:+.2f}",
            }
        record.figure(name, result.plot(), note=CREDIT)
    table = pd.DataFrame(scores).T.rename_axis(["study", "weeks ahead"])
    caption = "Ethiopia, from each week of {} to {}, as a share of the flat baseline's score:"
    record.table("ethiopia", table, caption.format(*ETHIOPIA_YEAR))


def hub_scores() -> pd.DataFrame:
    return pd.read_csv(HUB / "hub_scores.csv")


def daily_cases(country: str) -> pd.DataFrame:
    """The increments of JHU's running total, with every gap, dump and correction left in."""
    table = pd.read_csv(HUB / "jhu_confirmed_global.csv")
    totals = table[(table["Country/Region"] == country) & table["Province/State"].isna()].iloc[0, 4:]
    dates = pd.to_datetime(totals.index, format="%m/%d/%y")
    return pd.DataFrame({"date": dates[1:], "cases": np.diff(totals.to_numpy(float))})


def score_country(country: str, hub: pd.DataFrame) -> pd.DataFrame:
    """The hub's rows for one country, with covjax's scores on the same outcomes."""
    study = covjax.load("outbreak").replace({"N": hub.population.iloc[0]})
    result = _verified(study, daily_cases(country), (hub.origin.min(), hub.origin.max()))
    made = {(str(row.origin), row.horizon): (row.quantiles, row.baseline) for row in result.forecasts}
    quantiles, flat = np.stack([made[key] for key in zip(hub.origin, hub.horizon, strict=True)], axis=1)
    observed = hub.observed.to_numpy(float)
    return hub.assign(
        covjax=scoring.weighted_interval_score(quantiles, observed),
        covjax_log=scoring.log_score(quantiles, observed),
        flat=scoring.weighted_interval_score(flat, observed),
        in_50=scoring.covered(quantiles, observed, 0.5),
        in_95=scoring.covered(quantiles, observed, 0.95),
        bias=scoring.bias(quantiles, observed),
    )


def relative(rows: pd.DataFrame, model: str, scale: str = "") -> float:
    """The geometric mean over countries of the ratio of mean scores. `scale` is "" or "_log"."""
    means = rows.groupby("country")[[model + scale, "baseline" + scale]].mean()
    return float(np.exp(np.log(means.iloc[:, 0] / means.iloc[:, 1]).mean()))


def summary(rows: pd.DataFrame) -> dict[str, str]:
    return {
        **{
            model + scale.replace("_", ", "): f"{relative(rows, model, scale):.2f}"
            for scale in ("", "_log")
            for model in ("covjax", "ensemble")
        },
        "in the 50% band": f"{rows.in_50.mean():.1%}",
        "in the 95% band": f"{rows.in_95.mean():.1%}",
        "bias": f"{rows.bias.mean():+.2f}",
    }


def _ethiopia() -> Iterator[tuple[str, "covjax.Forecast"]]:
    cases = daily_cases("Ethiopia")
    yield "outbreak", _verified(covjax.load("outbreak").replace({"N": ETHIOPIA}), cases, ETHIOPIA_YEAR)
    totals = {"date": cases.date, "confirmed": cases.cases.cumsum()}
    yield "ethiopia-waves", _verified(covjax.load("ethiopia-waves"), totals, ETHIOPIA_YEAR)


def _verified(study: covjax.Study, data: object, origins: tuple[str, str]) -> "covjax.Forecast":
    result = covjax.forecast(study, data, origins=origins)
    if not result.verified:
        raise RuntimeError(" ".join(result.warnings))
    return result
