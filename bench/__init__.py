"""The benchmarks that are scripts. docs/development.md lists them."""
