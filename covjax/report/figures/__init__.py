"""The figures of each area, drawn with `covjax.report.style`."""
