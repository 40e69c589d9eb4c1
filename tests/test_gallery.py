"""The gallery's commands run, and each study has the R0 of its closed form."""

import re
import shlex
from pathlib import Path

import numpy as np
import pytest

import covjax
from covjax.cli.app import run

pytestmark = pytest.mark.slow
FOLDER = Path(__file__).parents[1] / "docs" / "gallery"
R0 = {
    "measles": lambda m: m.beta * (1 + m.amplitude) * m.sigma / (m.sigma + m.mu) / (m.gamma + m.mu),
    "malaria": lambda m: np.sqrt(m.m * m.a**2 * m.b * m.c / (m.r * m.g)),
    "cholera": lambda m: m.N * m.exposure * m.shedding / (m.K * m.decay * m.gamma),
    "tuberculosis": lambda m: (
        m.beta * (m.fast * m.mu + m.reactivation) / (m.reactivation + m.mu) / (m.cure + m.fatality + m.mu)
    ),
    "influenza-ages": lambda m: m.q / m.gamma * np.abs(np.linalg.eigvals(m.C)).max(),
}


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.toml")), ids=lambda path: path.stem)
def test_each_study(path, monkeypatch):
    monkeypatch.chdir(FOLDER)
    model = covjax.load(path).model
    assert float(covjax.r0(model)) == pytest.approx(float(R0[path.stem](model)), rel=1e-8)
    page = FOLDER.with_suffix(".md").read_text(encoding="utf-8")
    (command,) = re.findall(rf"`covjax (\w+ {path.name}.*?)`", page)
    assert run(shlex.split(command)) == 0
