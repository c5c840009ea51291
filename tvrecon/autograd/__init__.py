"""A task, differentiated."""
