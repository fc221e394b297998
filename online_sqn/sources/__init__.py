"""Where batches come from: Kafka, files and generators."""
