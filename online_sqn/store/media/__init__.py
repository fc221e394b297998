"""What a store is kept on: a folder, S3 or memory."""
