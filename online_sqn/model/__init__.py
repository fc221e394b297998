"""Features, sums and targets together: learns a batch, predicts a batch."""
