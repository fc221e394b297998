"""`serve --guard`: labelled rows that a version must pass before it is served."""
