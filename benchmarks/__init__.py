"""Speed, memory and accuracy, measured. Run all with ``python -m benchmarks``, or name some."""
