"""A tube on an acados solver: attaching it, feeding it, and reading it."""

from .automatic import attach, automatic_correction
from .correction import check_correction, make_correction
from .faults import error_for
from .learned_term import evaluate_residual
from .link import TubeLink
from .pointer import SolverPtr, address_of
from .present_inputs import present_spec
from .registry import SolverEntry, entry_of, present_entry
from .saved_inputs import SavedInputs, without_fixed_backoffs
from .snapshots import Memory, Scheme, Snapshot, StageSnapshot, take_snapshot
from .tube import Tube, propagate_and_tighten

__all__ = [
    "Memory",
    "SavedInputs",
    "Scheme",
    "Snapshot",
    "SolverEntry",
    "SolverPtr",
    "StageSnapshot",
    "Tube",
    "TubeLink",
    "address_of",
    "attach",
    "automatic_correction",
    "check_correction",
    "entry_of",
    "error_for",
    "evaluate_residual",
    "make_correction",
    "present_entry",
    "present_spec",
    "propagate_and_tighten",
    "take_snapshot",
    "without_fixed_backoffs",
]
