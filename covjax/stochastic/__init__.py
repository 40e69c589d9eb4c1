"""Runs of the Markov chain that a model's flows define."""
