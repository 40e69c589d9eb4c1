"""The forecasting method, which `fit --project`, `fit --backtest` and `covjax forecast` share."""
