"""Formulas and symbolic checks. SymPy runs in a process of its own, which a time limit can stop."""
