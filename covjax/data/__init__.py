"""Surveillance tables: reading them as people publish them, and turning them into observations."""
