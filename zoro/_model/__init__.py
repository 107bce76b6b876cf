"""The user's CasADi model as C functions."""

from .c_functions import model_source
from .c_text import c_array, c_number
from .cost import check_cost_weights
from .first_stage import given_rows
from .formulation import bounded_positions, stage_models, uncertain_positions
from .loading import model_address
from .pitfalls import check_constraints, moved_by_parameters
from .ranges import row_ranges
from .residual_options import check_residual, check_residual_option
from .sampled import SampledStage, listing_of
from .theta import followed_parameters

__all__ = [
    "SampledStage",
    "bounded_positions",
    "c_array",
    "c_number",
    "check_constraints",
    "check_cost_weights",
    "check_residual",
    "check_residual_option",
    "followed_parameters",
    "given_rows",
    "listing_of",
    "model_address",
    "model_source",
    "moved_by_parameters",
    "row_ranges",
    "stage_models",
    "uncertain_positions",
]
