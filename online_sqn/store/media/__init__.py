"""What a store is kept on: a folder, or S3."""
