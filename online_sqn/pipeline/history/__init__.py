"""History by key as a step of `learn`: whose labels a row sees, and in which order."""
