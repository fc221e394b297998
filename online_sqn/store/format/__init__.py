"""How records become bytes, and how older formats are read."""
