"""Independent references and experiments that both the tests and the benchmarks use."""
