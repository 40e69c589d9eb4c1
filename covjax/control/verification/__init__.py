"""The tests of a policy, and the verdict."""
