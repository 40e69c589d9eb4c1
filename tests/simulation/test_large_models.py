import numpy as np

import covjax


def test_a_model_of_6000_states_decays_as_it_should(load_text):
    model = load_text(f"""
        strata.place = {[f"p{k}" for k in range(6000)]}
        compartments.X = {{ by = "place", start = 1 }}
        parameters.rate = {{ by = "place", values = 1 }}
        flows.loss = {{ from = "X", rate = "rate * X" }}
    """).model
    rates, times = np.linspace(0.1, 1, 6000), np.linspace(0, 3, 400)
    run = covjax.simulate(model.replace(rate=rates), times=times)
    np.testing.assert_allclose(run["X"], np.exp(-np.outer(times, rates)).sum(axis=1), rtol=1e-8)
    np.testing.assert_allclose(run["X"] + run["loss"], 6000)
