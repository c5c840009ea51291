"""Who can run which task, and the one loop that runs it."""
