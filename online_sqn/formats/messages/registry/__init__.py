"""Messages framed for a Schema Registry: Avro, JSON Schema and Protobuf."""
