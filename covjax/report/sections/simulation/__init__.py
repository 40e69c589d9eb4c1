"""A trajectory, described in total and by group."""
