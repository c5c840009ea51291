"""Many files at once: folders, reports and clusters."""
