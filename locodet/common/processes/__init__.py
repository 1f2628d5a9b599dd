"""Where and how a process computes: devices, memory, cores, and working with other processes."""
