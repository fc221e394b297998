"""Learning and predicting one row at a time."""
