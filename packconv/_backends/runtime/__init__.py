"""What compiled loops need of the machine and of NumPy: memory, arrays, threads and Ctrl-C."""
