"""Making the hidden layer, and making it again as the rows grow."""
