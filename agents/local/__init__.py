"""A real Kafka broker on this machine, for `glbstream up`, the demo, the tests and benchmarks."""
