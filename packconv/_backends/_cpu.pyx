"""What the processor offers."""

cdef extern from "cpu.h":
    int pc_cpu_level()


def instruction_sets():
    """The builds that this processor can run, narrowest first."""
    return ["baseline", "avx2", "avx512"][:1 + pc_cpu_level()]
