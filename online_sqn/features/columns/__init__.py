"""What kind each column is, and how its cells are read."""
