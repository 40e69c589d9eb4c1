"""The disease-free state, R0 and what follows from them."""
