"""How wide the polytope is made, and where its centre lies (the paper's sections III and IV)."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

from ..arrays import Floats
from ..kernels.threads import thread_map
from . import doubts
from .pilot import LEAST_ERROR
from .region import Region

if TYPE_CHECKING:
    from . import Polytope

MISFIT = 3.0  # times the error bound: a minimax residual beyond it is the library's fault, and not chance


@dataclass(frozen=True)
class Body:
    """The polytope at its final width."""

    region: Region
    minimax: float  # pu^2
    width: float  # pu^2
    centre: Floats  # (L, D)
    radius: float  # ohm


def bound(region: Region, options: "Polytope") -> Body:
    """The minimax fit, the width that follows from it, and the Chebyshev centre."""
    # Mostly the noise alone sets the width. If there are no rows to add either, the two programs are independent.
    usual = options.kappa * region.linear.error_bound
    together = region.complete and not options._by_minimax and options.toolchain == "native"
    programs: list[Any] = [region.minimax, partial(region.centre, usual)]
    least, *found = thread_map(lambda solve: solve(), programs if together else programs[:1])
    if options._by_minimax:
        width = allowed = options.kappa * max(region.minimax(walls=False), LEAST_ERROR)
    else:
        width = options.kappa * max(region.linear.error_bound, least)
        allowed = options.kappa * MISFIT * region.linear.error_bound
    if least >= allowed:
        raise doubts.empty_polytope(region, least, allowed, options._by_minimax)
    centre, radius = found[0] if found and width == usual else region.centre(width)
    if not radius > 0:
        raise doubts.empty_polytope(region, least, width, options._by_minimax)
    return Body(region, least, width, centre, radius)
