"""What a stand-in does with a call that is large enough for packconv to be faster."""

from collections.abc import Callable
from typing import Any

import numpy as np

from packconv._arguments.arrays import as_array, needs_scipy
from packconv._arguments.keywords import parse_keywords
from packconv._backends.setting import Setting
from packconv._convolve import compat
from packconv._engine.options import Options
from packconv._patch.guards import ODD_ARGUMENTS, ODD_ARRAY, Declined, suited
from packconv._patch.targets import Target
from packconv._scipy import UNPATCHED
from packconv._types import Array, DType

#: The keywords of the innermost patch that this thread or task is in.
KEYWORDS: Setting[dict[str, Any]] = Setting("packconv.patch", {})


class _AsOriginal(Options):
    """Options under which a result differs from the original's in no way but its rounding."""

    @property
    def warns(self) -> bool:
        return False

    @property
    def allocate(self) -> Callable[[tuple[int, ...], DType], Array]:
        return np.empty  # an aligned array is a view, which cannot be resized

    def widened(self, working: DType) -> DType:
        """Return float64 where an FFT replaces a direct sum, which in float32 is more exact."""
        wide = self.replaces_direct and self.method != "direct" and working.kind in "fc"
        return np.result_type(working, np.float64) if wide else working


def compute_as_original(target: Target, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Return what the original would under the deep patch, or raise `Declined`."""
    options = _AsOriginal(*parse_keywords("patch_scipy", KEYWORDS.get()))
    token = UNPATCHED.set(True)
    try:
        return target.deep(options, *args, **kwargs)
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next:
            raise
        raise Declined(ODD_ARGUMENTS) from None  # they do not fit the parameters
    finally:
        UNPATCHED.reset(token)


def compute_as_packconv(
    target: Target, /, in1: Any, in2: Any, mode: Any = "full", *args: Any, **kwargs: Any
) -> Any:
    """Answer a call with packconv's function of the same name, which has keywords of its own."""
    assert target.shallow is not None
    fourth = "method" if target.name in ("convolve", "correlate") else "axes"
    first, second = suited(in1), suited(in2)
    if (first is None or second is None) and kwargs.keys() <= {fourth}:
        raise Declined(ODD_ARRAY)
    kwargs.update(zip([fourth], args, strict=len(args) > 1))
    defaults = dict(KEYWORDS.get())
    in1 = as_array(in1, "in1") if first is None else first
    in2 = as_array(in2, "in2") if second is None else second
    if len(compat.named_axes(kwargs.get("axes"), in1.ndim) or ()) != 1 or any(
        x.size == 0 or needs_scipy(x.dtype) for x in (in1, in2)
    ):
        defaults.update(packing=None, levels=None)
    return target.shallow(in1, in2, mode, **{**defaults, **kwargs})
