"""An SEIR model by region and age, with its R0 worked out in NumPy."""

import numpy as np

import covjax

_STUDY = """horizon = 200
[strata]
region = {regions}
age = {ages}
[compartments]
S = {{ by = ["region", "age"], start = "N - I" }}
E = {{ by = ["region", "age"] }}
I = {{ by = ["region", "age"], start = "1e-5 * N" }}
R = {{ by = ["region", "age"] }}
[parameters]
beta = 0.05
mu = 1e-4
ageing_rate = 5e-4
onset_rate = 0.25
N = {{ by = ["region", "age"], values = {N} }}
gamma = {{ by = "age", values = {gamma} }}
C = {{ by = ["age", "age"], values = {C} }}
M = {{ by = ["region", "region"], values = {M} }}
[flows]
infection = {{ from = "S", to = "E", rate = "beta * (M @ (C @ (I / N))) * S", infection = true }}
onset = {{ from = "E", to = "I", rate = "onset_rate * E" }}
recovery = {{ from = "I", to = "R", rate = "gamma * I" }}
"""


def study_file(folder, regions, ages, *, births=False):
    random = np.random.default_rng(0)
    text = _STUDY.format(
        regions=[f"r{k}" for k in range(regions)],
        ages=[f"a{k}" for k in range(ages)],
        N=random.uniform(1e4, 1e5, (regions, ages)).round().tolist(),
        gamma=random.uniform(0.1, 0.3, ages).tolist(),
        C=(random.uniform(0, 16 / ages, (ages, ages)) + np.eye(ages)).tolist(),
        M=(random.uniform(0, 0.2 / regions, (regions, regions)) + 0.9 * np.eye(regions)).tolist(),
    )
    if births:
        text += 'births = { to = "S[a0]", rate = "3 * mu * sum(N, age)" }\n'
        for x in "SEIR":
            text += f'deaths_{x} = {{ from = "{x}", rate = "mu * {x}" }}\n'
            text += (
                f'ageing_{x} = {{ from = "{x}", to = "{x}", along = "age", rate = "ageing_rate * {x}" }}\n'
            )
    path = folder / f"seir-{regions}-{ages}-{births}.toml"
    path.write_text(text)
    return path


def load(folder, regions, ages, *, births=False):
    return covjax.load(study_file(folder, regions, ages, births=births)).model


def next_generation(model, *, births=False):
    """From one new case in each region and age to the new cases that it causes."""
    p = {name: np.asarray(value) for name, value in model.parameters.items()}
    regions, ages = p["N"].shape
    leaving, susceptible = np.zeros((ages, ages)), p["N"]
    if births:
        moving = np.diag(np.r_[np.ones(ages - 1), 0]) - np.eye(ages, k=-1)
        leaving = p["mu"] * np.eye(ages) + p["ageing_rate"] * moving
        susceptible = np.outer(3 * p["mu"] * p["N"].sum(axis=1), np.linalg.inv(leaving)[:, 0])
    onset = p["onset_rate"] * np.linalg.inv(p["onset_rate"] * np.eye(ages) + leaving)
    days = np.kron(np.eye(regions), np.linalg.solve(np.diag(p["gamma"]) + leaving, onset))
    return p["beta"] * susceptible.reshape(-1, 1) * np.kron(p["M"], p["C"]) / p["N"].ravel() @ days


def r0(model, *, births=False):
    return np.linalg.eigvals(next_generation(model, births=births)).real.max()
