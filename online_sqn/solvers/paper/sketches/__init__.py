"""The paper's distributions for W, each with E[WWᵀ] = βI."""
