"""What `learn` settles before its loop starts."""
