"""The vector loops, which are built for each instruction set and precision."""
