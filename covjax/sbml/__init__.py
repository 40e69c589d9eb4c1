"""SBML in and out. Reading translates a model to the text of a study file, and loads no JAX."""
