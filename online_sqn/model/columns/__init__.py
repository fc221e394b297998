"""What a model says about the user's columns: their usual values, and their part in a score."""
