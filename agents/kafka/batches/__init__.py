"""Kafka's record batches (format 2), as bytes."""
