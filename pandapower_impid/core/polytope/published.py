"""The same steps on the paper's own tools: Pyomo with HiGHS, PolyRound, PolytopeWalk and apricot."""

import contextlib
import io
import sys
from importlib.util import find_spec
from typing import Any

import numpy as np
from scipy.sparse import csr_matrix

from ...findings import ImpidError, listing, refusal
from ..arrays import Floats, Ints
from .region import Program, stacked

PACKAGES = ("pyomo", "highspy", "PolyRound", "polytopewalk", "apricot", "sklearn")
TIME_LIMIT_S = 300
THINNING = 3  # the paper keeps every third step of the walk
BURN_IN = 300
DIKIN_RADIUS = 0.5  # PolytopeWalk's default
MAX_DIMENSIONS = 120  # PolyRound solves a linear program for each row, and a step of the walk factorises a matrix


def require() -> None:
    if missing := [name for name in PACKAGES if find_spec(name) is None]:
        message = (
            f'toolchain="published" needs {listing("package", missing)}. Install the extra with '
            'pip install ".[paper]", or use the native toolchain.'
        )
        raise refusal("missing_extra", message)


def solve_program(program: Program) -> Floats:
    """By HiGHS's interior-point method; a crossover would move a centre that is not unique to a corner."""
    import pyomo.environ as pyo

    # HiGHS's tolerances are absolute, so unknowns and rows are brought to the size of the region
    unit = np.linalg.norm(program.basis, axis=1)
    matrix = stacked(program.data, program.walls)
    size = np.hypot(np.linalg.norm(matrix @ program.basis, axis=1), program.weight)
    used = np.flatnonzero(size)
    rows = csr_matrix(np.column_stack([matrix * unit, -program.weight])[used] / size[used, None])

    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(rows.shape[1]), initialize=0.0)
    model.rows = pyo.ConstraintList()
    for row, bound in zip(rows, program.bound[used] / size[used], strict=True):
        terms = zip(row.data.tolist(), row.indices.tolist(), strict=True)
        model.rows.add(pyo.quicksum(factor * model.x[column] for factor, column in terms) <= float(bound))
    model.objective = pyo.Objective(expr=model.x[len(unit)])
    options = {"solver": "ipm", "run_crossover": "off", "presolve": "off", "time_limit": TIME_LIMIT_S}
    outcome = pyo.SolverFactory("appsi_highs").solve(model, load_solutions=False, options=options)
    if not len(outcome.solution):
        raise _failure(f"HiGHS ended with {outcome.solver.termination_condition}")
    model.solutions.load_from(outcome)
    return unit * np.array([model.x[column].value for column in range(len(unit))])


def sample_polytope(matrix: Floats, bound: Floats, count: int, rng: np.random.Generator, device: str = "cpu") -> Floats:
    """(count, dimensions) points of `matrix @ x <= bound`, with x = 0 inside, by the Dikin walk on the CPU."""
    import polytopewalk

    if matrix.shape[1] > MAX_DIMENSIONS:
        raise _failure(f"it samples up to {MAX_DIMENSIONS} free directions, and the readings leave {matrix.shape[1]}")
    matrix = matrix / bound[:, None]
    rounded, back = round_polytope(matrix)
    walk = polytopewalk.dense.DikinWalk(r=DIKIN_RADIUS)
    start, seed = np.zeros(rounded.shape[1]), int(rng.integers(2**31 - 1))
    steps = walk.generateCompleteWalk(
        BURN_IN + THINNING * count, start, rounded, np.ones(len(rounded)), BURN_IN, THINNING, seed
    )
    points = back(steps)
    if max((matrix @ part.T).max() for part in np.array_split(points, -(-count // 1000))) > 1.001:
        raise _failure("PolyRound dropped a facet, and samples lie outside the polytope")
    return points


def round_polytope(matrix: Floats) -> tuple[Floats, Any]:
    """For `matrix @ x <= 1`, the rounded `matrix @ y <= 1` and the map from rows of y to rows of x."""
    path = list(sys.path)
    from PolyRound.api import PolyRoundApi
    from PolyRound.mutable_classes.polytope import Polytope
    from PolyRound.settings import PolyRoundSettings

    sys.path[:] = path  # the import puts PolyRound's own folder first
    # PolyRound takes whatever is thinner than 1e-7 for flat, so it gets the polytope in units of its own widths
    unit = np.linalg.inv(np.linalg.qr(matrix, mode="r"))
    scaled = matrix @ unit
    norm = np.linalg.norm(scaled, axis=1)
    scaled[np.abs(scaled) < 1e-6 * norm[:, None]] = 0  # GLPK, given such rounding dust, drops real facets
    try:
        with contextlib.redirect_stdout(io.StringIO()):
            polytope = Polytope(scaled / norm[:, None], 1 / norm)
            rounded = PolyRoundApi.simplify_transform_and_round(polytope, PolyRoundSettings(backend="glpk"))
    except ValueError as error:
        raise _failure(f"PolyRound raised {error!r}") from error

    def back(points: Floats) -> Floats:
        return np.reshape(rounded.back_transform(points.T), (len(unit), -1)).T @ unit.T

    return rounded.A.to_numpy() / rounded.b.to_numpy()[:, None], back


def facility_location(similarity: csr_matrix, count: int) -> Ints:
    from apricot import FacilityLocationSelection

    return np.asarray(FacilityLocationSelection(count, metric="precomputed").fit(similarity).ranking, int)


def _failure(cause: str) -> ImpidError:
    return refusal("toolchain_failed", f'The published toolchain failed: {cause}. Use toolchain="native".')
