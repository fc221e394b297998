"""Online least squares: exact, exactly once, with nothing to tune."""
