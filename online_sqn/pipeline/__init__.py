"""The loop: read, score, learn, checkpoint."""
