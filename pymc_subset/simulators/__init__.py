"""External solvers as batched PyTensor Ops. Private; knows PyTensor."""

from pymc_subset.simulators.black_boxes import wrap_black_boxes
from pymc_subset.simulators.journal import JournalError
from pymc_subset.simulators.outside_runs import excusing
from pymc_subset.simulators.session import Session, journal_seed
from pymc_subset.simulators.solver import Solver, SolverError
from pymc_subset.simulators.solver_op import calls_in, coarse_output, solver_outputs, solvers_in
from pymc_subset.simulators.user_function import Simulator, simulator

__all__ = [
    "JournalError",
    "Session",
    "Simulator",
    "Solver",
    "SolverError",
    "calls_in",
    "coarse_output",
    "excusing",
    "journal_seed",
    "simulator",
    "solver_outputs",
    "solvers_in",
    "wrap_black_boxes",
]
