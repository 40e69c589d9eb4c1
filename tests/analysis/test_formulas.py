"""Formulas against automatic differentiation, at random points."""

import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import covjax
from covjax.analysis.system import System
from covjax.model import dynamics
from tests.analysis.cases import Learned, Saturating, slow
from tests.analysis.conftest import MODELS

DERIVED = ["seir", "seirw", *slow("speihr", "seiqr", "seihr")]
OTHERS = [
    "backward",
    *slow("closed_sirs", "vectors", "logistic", "groups", "strains", "closed_sir", "ethiopia"),
]


def random_values(model, random):
    return {name: float(value) * random.uniform(0.7, 1) for name, value in model.parameters.items()}


@pytest.mark.parametrize("name", [*DERIVED, *OTHERS])
def test_threshold_formulas_match_autodiff(name, study, formulas):
    result, model, random = formulas(name), study(name).model, np.random.default_rng(0)
    assert result.verified
    for _ in range(3):
        values = random_values(model, random)
        system = System.of(model).replace(values)
        free = system.free
        assert result.r0.evaluate(values) == approx(free.r0, rel=1e-9)
        assert [one.evaluate(values) for one in result.disease_free.values()] == approx(free.state, rel=1e-9)
        for symbolic, numeric in ((result.F, free.F), (result.V, free.V)):
            assert np.array([[one.evaluate(values) for one in row] for row in symbolic]) == approx(numeric)
        for parameter, value in values.items():
            index = value * system.threshold(parameter).r0_slope / free.r0
            assert result.sensitivity[parameter].evaluate(values) == approx(index, abs=1e-9)
        if result.controlled_r0:
            controls = {control: random.uniform() for control in system.names if control not in values}
            assert result.controlled_r0.evaluate(values | controls) == approx(
                system.replace(controls).free.r0
            )


@pytest.mark.parametrize("name", DERIVED)
def test_endemic_formulas_match_the_reference(name, formulas, reference):
    (solution,) = formulas(name).endemic
    values = {"beta": 2.8e-6} if name == "speihr" else {}
    expected = reference[name].get("with_beta_2.8e-6", reference[name])["endemic"]
    assert {x: formula.evaluate(values) for x, formula in solution.items()} == approx(expected, rel=1e-8)


def test_a_quadratic_gives_both_endemic_states(formulas):
    levels = sorted(solution["I"].evaluate() for solution in formulas("backward").endemic)
    assert levels == approx([0.0248889, 0.1914716], abs=1e-7)


def check_optimality_system(result, problem, seed=0):
    names, random = dynamics.structure(problem.model).compartments, np.random.default_rng(seed)

    def hamiltonian(state, controls, adjoints, values):
        now = dynamics.evaluate(problem.model.replace(values | controls), 0.0, state)
        return problem.burden(now.values) + problem.cost(now.values) + adjoints @ jnp.stack(now.derivatives)

    slopes = jax.jit(jax.value_and_grad(hamiltonian, (0, 1)))
    for _ in range(12):
        values = {k: v for k, v in random_values(problem.model, random).items() if k not in problem.names}
        state, adjoints = random.uniform(0.1, 5, len(names)), random.normal(size=len(names))
        controls = {
            name: random.uniform(float(one.min), float(one.max)) for name, one in problem.controls.items()
        }
        point = values | controls | dict(zip(names, state, strict=True))
        point |= dict(zip(result.adjoint_names.values(), adjoints, strict=True))
        value, (by_state, _) = slopes(state, controls, adjoints, values)
        assert result.hamiltonian.evaluate(point) == approx(float(value), rel=1e-10)
        assert [result.adjoint[name].evaluate(point) for name in names] == approx(
            -np.asarray(by_state), rel=1e-9
        )
        for name, bounds in problem.controls.items():
            best = float(result.controls[name].evaluate(point))
            slope = float(slopes(state, controls | {name: best}, adjoints, values)[1][1][name])
            assert np.clip(best - slope, float(bounds.min), float(bounds.max)) == approx(best, abs=1e-9)


@pytest.mark.parametrize("name", ["seir", "seirw", *slow("speihr", "seiqr", "ethiopia")])
def test_optimality_system_matches_autodiff(name, study, formulas):
    check_optimality_system(formulas(name), study(name).problem)
    assert {formula.text for formula in formulas(name).end_conditions.values()} == {"0"}


@pytest.mark.parametrize(
    ("name", "compartment", "control", "expected"),
    [
        ("seirw", "W", "v3", 0.1 + 0.5 * 0.3),  # printed without tau*v3
        pytest.param("seiqr", "I", "u3", 0.3237 + 0.0012 + 0.764 + 1.16e-6 + 0.3, marks=pytest.mark.slow),
    ],
)
def test_printed_adjoints_come_out_corrected(formulas, name, compartment, control, expected):
    """The coefficient of a compartment's own adjoint is all that leaves it."""
    result = formulas(name)
    controls = dict.fromkeys(result.controls, 0.0) | {control: 0.3}
    point = dict.fromkeys([*result.equations, *result.adjoint_names.values()], 0.0) | controls
    adjoint = result.adjoint[compartment]
    assert adjoint.evaluate(point | {f"lambda_{compartment}": 1}) - adjoint.evaluate(point) == approx(
        expected
    )


def test_the_printed_media_control_comes_out_corrected(formulas):
    """With nobody susceptible, all that is left of u3 is the part that the paper omits."""
    point = {"S": 0, "E": 2, "I": 3, "lambda_S": 1, "lambda_E": 5, "lambda_I": 7}
    assert formulas("seir").controls["u3"].evaluate(point) == approx((5 * 2 + 7 * 3) / 75)


@pytest.mark.parametrize("cost", ["u * x.I", *slow("u ** 4", "exp(3 u)")])
def test_a_python_model_and_objective_get_formulas(cost):
    costs = {
        "u * x.I": lambda x: x.u * x.I,
        "u ** 4": lambda x: x.u**4,
        "exp(3 u)": lambda x: jnp.exp(3 * x.u),
    }
    problem = covjax.Problem(
        Saturating(),
        controls={"u": covjax.Control(0.1, 0.8)},
        horizon=10,
        burden=lambda x: jnp.maximum(x.I, 2.0),
        cost=costs[cost],
        terminal="I^2",
    )
    result = covjax.derive_formulas(problem.model, problem=problem, time_limit=300)
    assert result.r0.text == "beta*(1 - u)/(gamma + mu)"
    assert result.end_conditions["I"].text == "2*I"
    check_optimality_system(result, problem)


@pytest.mark.slow
def test_a_network_has_no_formulas_and_says_so():
    result = covjax.derive_formulas(Learned())
    assert result.r0 is None
    assert "network" in result.missing["r0"]
    assert result.plot().axes


@pytest.mark.slow
def test_the_time_limit_stops_the_work_from_any_thread_and_keeps_what_is_done(load_text):
    """SymPy would take years to multiply this recovery rate out."""
    text = (
        (MODELS / "closed_sir.toml")
        .read_text()
        .replace("gamma * I", "(gamma + beta + I0 / 4 + immune)^900 * I")
    )
    model = load_text(text.replace("immune)^900 * I", "immune)^900 * I + gamma * I")).model
    with ThreadPoolExecutor() as pool:
        result = pool.submit(covjax.derive_formulas, model, time_limit=2).result()
    assert result.missing["r0"] == "the time limit of 2 s was reached"
    assert list(result.equations) == ["S", "I", "R"]


AWKWARD = """
    title = "50% of $x_1 & {ሰላም} \\\\input é"
    infected = ["ታማሚ"]
    [compartments]
    S_1_a = 0.9
    "ታማሚ" = 0.1
    [parameters]
    "β2" = 0.5
    _rate_ = 1e-7
    lambda_S_1_a = 0.2
    [flows]
    catch = { from = "S_1_a", to = "ታማሚ", rate = "(1 - u) * β2 * S_1_a * ታማሚ", infection = true }
    mend = { from = "ታማሚ", to = "S_1_a", rate = "where(t < 3, _rate_^2 + lambda_S_1_a, abs(2e-9)) * ታማሚ" }
    [controls]
    u = {}
    [objective]
    burden = "sqrt(ታማሚ) + (t > 2)"
    cost = "u^2"
"""


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="pdflatex is not installed")
@pytest.mark.parametrize("name", ["seir", "awkward", *slow("speihr", "seiqr", "seirw", "seihr", "backward")])
def test_latex_compiles(name, formulas, load_text, tmp_path):
    if name == "awkward":
        study = load_text(AWKWARD)
        result = covjax.derive_formulas(study.model, problem=study.problem, time_limit=300)
        assert result.adjoint_names["S_1_a"] == "lambda_S_1_a_adjoint"
        assert not result.missing
        document = result.to_latex(title=study.title)
    else:
        document = formulas(name).to_latex()
    (tmp_path / "formulas.tex").write_text(document, encoding="utf-8")
    command = ["pdflatex", "-interaction=nonstopmode", "-halt-on-error", "formulas.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace", timeout=120)
    assert run.returncode == 0, run.stdout[-1500:]
    assert name == "awkward" or "Overfull" not in run.stdout


def test_algebra_is_solved_once_and_again_if_its_file_is_damaged(tmp_path, monkeypatch):
    import sympy

    from covjax.analysis.symbolic.elimination import remembered

    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    x, asked = sympy.Symbol("x"), []

    def roots(equation):
        asked.append(equation)
        yield from sympy.solve(equation, x)

    assert remembered(roots, x**2 - 4) == remembered(roots, x**2 - 4) == [-2, 2]
    assert remembered(roots, x**2 - 9) == [-3, 3] and len(asked) == 2
    for file in tmp_path.rglob("*.bin"):
        file.write_bytes(file.read_bytes()[:-3])
    assert remembered(roots, x**2 - 4) == [-2, 2] and len(asked) == 3


def test_a_finished_task_starts_no_process_again_until_a_value_changes(tmp_path, monkeypatch):
    from covjax.analysis.symbolic import process

    def noting(*arguments, **options):
        started.append(arguments)
        return start(*arguments, **options)

    started, start, model = [], process.start_process, covjax.load("seir").model
    monkeypatch.setenv("COVJAX_CACHE", str(tmp_path))
    monkeypatch.setattr(process, "start_process", noting)
    assert covjax.derive_formulas(model, time_limit=1e-3).r0 is None
    first, again = (covjax.derive_formulas(model, time_limit=300) for _ in range(2))
    assert len(started) == 2 and first.verified and first.to_dict() == again.to_dict()
    assert covjax.derive_formulas(model.replace(beta=0.02), time_limit=300).verified and len(started) == 3


CAMPAIGN = """
compartments = { S = 990, I = 10 }
equations = { S = "-(1 - u)*S*I/2000", I = "(1 - u)*S*I/2000 - I/5" }
controls = { u = { max = 0.8, every = 14 } }
events = { round = { at = 30, set = { S = "S/2" } } }
objective = { burden = "I", cost = "9*(1 - exp(-3*u))", terminal = "(1 + u)*I^2", final = ["I <= 5"] }
"""


def test_the_conditions_of_optimality_say_what_they_leave_out(load_text):
    study = load_text(CAMPAIGN)
    found = covjax.derive_formulas(study.model, problem=study.problem, time_limit=300)
    assert found.end_conditions["I"].text == "2*I"  # the terminal cost takes the controls' baselines
    notes = " ".join(found.notes)
    assert all(
        words in notes for words in ("concave in u", "leave out `final`", "jump at each event", "`every`")
    )
    assert "limits and budgets" not in notes
