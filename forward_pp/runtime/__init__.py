"""What every layer runs on: compiled kernels, threads, the clock and the progress bar."""
