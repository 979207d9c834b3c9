"""Table joins on the CPU and the GPU."""
