"""A task with an operator: reconstruction."""
