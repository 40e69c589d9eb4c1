"""`covjax simulate`."""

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


def command(
    study: StudyName,
    set_: Set = None,
    horizon: Horizon = None,
    fitted: Fitted = None,
    device: Device = None,
    output: Output = None,
    json: Json = False,
) -> None:
    """Solve the model over time, with controls at their baselines."""
    with progress("Simulating"), chosen_device(device):
        loaded = open_study(study, set_, horizon, fitted, output)

        from covjax.simulation.trajectory import simulate

        result = simulate(loaded.model, horizon=loaded.horizon)
    emit(result, "simulate", loaded, output, json)
