"""What a model is fitted to, and what its scores mean."""
