"""One `describe` for each kind of result; see `covjax.report.blocks`."""
