"""The `covjax` command. `shared.py` says how a subcommand is written."""

from covjax.cli.app import main as main
