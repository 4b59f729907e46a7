"""What this installation is and can do."""

from packconv._backends import isa
from packconv._backends.isa import instruction_sets
from packconv._backends.registry import get_backend, list_backends
from packconv._engine._loop import OPENMP, openmp_limit
from packconv._packing.schemes import PACKINGS

#: The facts about this build that the command line shows.
INSTRUCTION_SET = isa.NAME
PACKING_NAMES = tuple(PACKINGS)


def show_config() -> None:
    """Print the version, the instruction set in use, OpenMP's state and the backends found.

    Examples
    --------
    >>> import packconv
    >>> packconv.show_config()  # doctest: +ELLIPSIS
    packconv ...
    instruction set: ...
    OpenMP: ...
    backends: native_direct, native_fft, ...
    """
    from importlib.metadata import version  # slow to import

    openmp = f"yes, up to {openmp_limit()} threads" if OPENMP else "no, built without it"
    print(f"packconv {version('packconv')} (NumPy {version('numpy')}, SciPy {version('scipy')})")
    print(f"instruction set: {isa.NAME} (this processor has {', '.join(instruction_sets())})")
    print(f"OpenMP: {openmp}")
    print(f"backends: {', '.join(list_backends())} (in use: {get_backend()})")
