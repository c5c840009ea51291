"""Small helpers that know nothing of TV."""
