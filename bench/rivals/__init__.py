"""The programs that `bench.kafka` measures glbstream against."""
