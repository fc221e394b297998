"""How rows become coefficients: exactly, exactly with adaptation to drift, or by a recurrence."""
