"""Sizes past which input is refused. Each is far above real use; docs/study-file.md lists them."""

STUDY_BYTES = 2_000_000
EXPRESSION_CHARACTERS = 50_000
EXPRESSION_DEPTH = 60
COMPARTMENTS = 1_000
STATES = 20_000
ENTRIES = 1_000_000
STAGES = 100
CONTROLS = 50
REVIEWS = 4_000
STOPS = 1_024
OUTPUT_TIMES = 100_000
OUTPUT_VALUES = 200_000_000
RUNS = 1_000_000_000
DATA_BYTES = 2_000_000_000
DATA_UNPACKED_BYTES = 500_000_000

# With strata, work on dense matrices is left out past these. docs/analysis.md says which.
DENSE_STATES = 200
DENSE_FLOWS = 4_000
DENSE_INFECTED = 5_000
ENDEMIC_STATES = 1_200
