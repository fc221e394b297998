"""How rows become coefficients: exactly, exactly with a drift correction, or by a recurrence."""
