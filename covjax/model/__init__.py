"""The model: its module, flows and expressions."""
