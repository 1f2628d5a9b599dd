"""Speed and memory beside peers, on Linux. Run each as ``python -m benchmarks.NAME``, alone."""
