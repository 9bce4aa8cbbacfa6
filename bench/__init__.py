"""Benchmarks, and the LAN of network namespaces that they and some tests run on."""
