"""From a net and its readings to a result."""

from contextlib import AbstractContextManager, nullcontext
from os import PathLike
from pathlib import Path
from typing import Any

import pandas as pd

from .adapters.assumptions import Assumptions
from .adapters.library import LibraryOption
from .adapters.study import Study
from .adapters.writeback import Writer, snapshot
from .core.polytope import Polytope
from .core.posterior import Posterior
from .execution.batch import Settings, check_options
from .execution.checkpoint import Checkpoint
from .execution.parts import Run, at_work
from .findings import ImpidError, listing, refusal, warn
from .result import Result
from .results.assemble import Assembly
from .results.data import ResultData
from .tables import Net


def estimate_impedances(
    net: Net,
    meas: Any,
    library: LibraryOption = None,
    method: Posterior | Polytope | None = None,
    length_std: float | pd.Series = 0.05,
    seed: int = 0,
    device: str = "auto",
    executor: Any = None,
    progress: bool | None = None,
    *,
    temperature_c: float | pd.Series | None = None,
    power_factor: float = 0.95,
    zero_sequence_ratio: tuple[float, float] = (4.0, 3.0),
    zero_sequence_std: float = 0.3,
    checkpoint: str | PathLike[str] | None = None,
    repair: bool = True,
) -> Result:
    """Identify the type and impedance of each line of `net` from smart meter readings.

    Args:
        net: A pandapower net, best with roughly right lengths; an unknown one may be empty. It is never changed.
        meas: A long DataFrame, a mapping of wide ones, a path, or what `read_measurements` returns.
        library: Names of types in `net.std_types` for all lines, or `{line: names}`. A single name pins its line.
            Lines without an entry get the types that fit their voltage level and kind.
        method: `Posterior(...)`, the default, or `Polytope(...)`.
        length_std: Relative standard deviation of `length_km`, 0 if exact; a Series gives it per line.
        seed: The same input and seed give the same result, with or without an executor.
        device: "cpu", "cuda", or "auto", which takes a GPU if one works and the job is large enough.
        executor: A `concurrent.futures.Executor` or a Dask client to spread the feeders over. Its workers read
            Parquet files themselves where they can, and the samples stay on disk.
        progress: Whether to show a bar; by default only on a terminal or in a notebook.
        temperature_c: Conductor temperature during the readings; a Series gives it per line. By default 20,
            or the net's own temperatures if its power flow is set to use them.
        power_factor: Assumed, inductive, for meters without reactive power.
        zero_sequence_ratio: r0 / r and x0 / x of types without zero-sequence data, for readings by phase.
        zero_sequence_std: Relative standard deviation of these two ratios.
        checkpoint: A folder that keeps each finished feeder, so that a run that is cut off can resume.
        repair: Whether to correct the mistakes that are proven in the readings, such as a reversed sign. If not,
            they are named all the same, but the readings are used as given.

    Raises:
        ImpidError: If no feeder can be estimated. Otherwise, findings that cast doubt come as `ImpidWarning`s.
    """
    method = Posterior() if method is None else method
    check_options(method, seed, device, executor)
    assumptions = Assumptions(library, length_std, temperature_c, power_factor, zero_sequence_ratio, zero_sequence_std)
    with _locked(checkpoint) as kept, at_work(executor, kept) as workers:
        study = Study(net, meas, assumptions, rings=isinstance(method, Posterior))
        if unknown := [line for line in getattr(method, "free", None) or () if line not in net.line.index]:
            raise refusal("unknown_line", f"free names {listing('line', unknown)}, not in net.line.")
        meshes = dict.fromkeys(finding for finding in study.findings if finding.code == "meshed")
        warn(meshes)  # before a fit that may be futile
        assembly = Assembly(study)
        run = Run(study, assembly.supply, Settings(method, int(seed), device, bool(repair)), workers, kept)
        for share in run.shares(progress):
            assembly.add(share)
        if not assembly.any_solved:
            raise ImpidError(*assembly.findings)
        tables = assembly.tables()
        tables.draws = run.held(tables.draws)

    names, temperature = tuple(tables.type_probabilities.columns), assumptions.line_temperature(net)
    roots = tables.three_wire_roots
    in_delta = [bus for tree in study.trees if tree.root_bus in roots for bus in tree.all_buses]
    writer = Writer(snapshot(study.net, in_delta), names, "r0_ohm" in tables.lines, zero_sequence_ratio, temperature)
    warn(finding for finding in tables.findings if finding not in meshes)
    return Result(ResultData(**vars(tables), writer=writer, method=method, power_factor=power_factor))


def _locked(checkpoint: Any) -> AbstractContextManager[Checkpoint | None]:
    """The command line hands in a checkpoint that it has locked itself."""
    if checkpoint is None or isinstance(checkpoint, Checkpoint):
        return nullcontext(checkpoint)
    if not isinstance(checkpoint, str | PathLike):
        raise refusal("bad_option", f"checkpoint must be the path of a folder, not {checkpoint!r}.")
    return Checkpoint(Path(checkpoint))
