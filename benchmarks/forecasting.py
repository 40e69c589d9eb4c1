"""A year of weekly forecasts by the study `outbreak`, on made-up daily counts."""

import time

import numpy as np

import covjax
from benchmarks.harness import Row, timed


def run(quick: bool = False) -> list[Row]:
    days = np.arange(800)
    waves = np.exp(7 + 1.5 * np.sin(days / 25) + 0.8 * np.sin(days / 11))
    mean = waves * np.array([1.3, 1.2, 1.1, 1.1, 1.0, 0.7, 0.6])[days % 7]
    cases = np.random.default_rng(0).negative_binomial(50, 50 / (50 + mean))
    data = {"date": np.datetime64("2020-01-23") + days, "cases": cases}
    study = covjax.load("outbreak").replace({"N": 1e7})
    year = ("2021-03-06", "2021-03-27" if quick else "2022-02-26")

    first, _ = timed(lambda: covjax.forecast(study, data))
    one, _ = timed(lambda: covjax.forecast(study, data))
    start = time.process_time()
    seconds, result = timed(lambda: covjax.forecast(study, data, origins=year))
    note = f"{time.process_time() - start:.1f} s of CPU time; verified: {result.verified}"
    return [
        Row("one forecast", one, compile_seconds=first - one),
        Row(f"{len(result.blends)} weekly origins, scored", seconds, at_most=20, note=note),
    ]
