//! Network namespaces, agents and peers for the whole-system tests, the demo and the benchmark.
