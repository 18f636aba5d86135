//! Test clusters, workloads and benchmarks for Troth.
