"""Reads from an acados's headers how it differs from the others. Runs at build time."""

import re
from pathlib import Path

# Macro: the header that decides it, and the text to look for there.
FEATURES = {
    "ZORO_FEEDBACK_READS_BOUNDS": ("ocp_nlp_constraints_bgh.h", r"\bconstr_eval_no_bounds;"),
    "ZORO_PARAMETERS_IN_NLP_IN": ("ocp_nlp_common.h", r"\*parameter_values;"),
    "ZORO_HAS_REVERSE_SLACK_INDEX": ("ocp_nlp_constraints_bgh.h", r"\buse_idxs_rev;"),
    "ZORO_HAS_ADVANCED_STEP": ("ocp_nlp_sqp_rti.h", r"\bSTANDARD_RTI\b"),
    "ZORO_HAS_QP_SCALING": ("ocp_nlp_common.h", r"\*scaled_qp_in;"),
    "ZORO_HAS_FUNNEL_MODULE": ("ocp_nlp_globalization_funnel.h", r"_find_acceptable_iterate\b"),
    "ZORO_HAS_ANDERSON": ("ocp_nlp_common.h", r"\bwith_anderson_acceleration;"),
    "ZORO_HAS_ADAPTIVE_DAMPING": ("ocp_nlp_common.h", r"\bwith_adaptive_levenberg_marquardt;"),
    "ZORO_HAS_BOUND_GETTER": ("ocp_nlp_constraints_common.h", r"\(\*model_get\)"),
    "ZORO_HAS_GLOBAL_DATA": ("ocp_nlp_common.h", r"\bn_global_data;"),
    "ZORO_HAS_SPLIT_CONDENSING": ("../ocp_qp/ocp_qp_xcond_solver.h", r"\*condense_rhs_and_solve"),
    "ZORO_HAS_START_FROM_ITERATE": ("../ocp_qp/ocp_qp_xcond_solver.h", r"_qp_from_qp_out;"),
    "ZORO_FIRST_QP_IN_NLP_OPTS": ("ocp_nlp_common.h", r"\bwarm_start_first_qp;"),
    "ZORO_RTI_KNOWS_FIRST_CALL": ("ocp_nlp_sqp_rti.h", r"\bis_first_call;"),
    "ZORO_MASK_IN_NLP_IN": ("ocp_nlp_common.h", r"\*dmask;"),
    "ZORO_STATUS_IN_NLP_MEMORY": ("ocp_nlp_common.h", r"\bint status;"),
    "ZORO_ITERATION_IN_NLP_MEMORY": ("ocp_nlp_common.h", r"\bint iter;"),
    "ZORO_TOLERANCES_IN_NLP_OPTS": ("ocp_nlp_common.h", r"\bdouble tol_stat;"),
    "ZORO_SQP_CAN_STEP_ONCE": ("ocp_nlp_common.h", r"\beval_residual_at_max_iter;"),
    "ZORO_HAS_TIMEOUT": ("ocp_nlp_sqp.h", r"\btimeout_max_time;"),
    "ZORO_HAS_STORED_ITERATES": ("ocp_nlp_common.h", r"\bstore_iterates;"),
    "ZORO_HAS_STEP_LOGS": ("ocp_nlp_common.h", r"(?s)\*primal_step_norm;.*\*dual_step_norm;"),
}


def features_header(include: Path) -> str:
    """The text of `zoro_features.h` for the acados whose headers lie in `include`."""
    lines = ["/* What the acados of this build has. Written by acados_features.py. */"]
    for macro, (name, pattern) in FEATURES.items():
        header = include / "acados" / "ocp_nlp" / name
        found = header.exists() and re.search(pattern, header.read_text(errors="replace"))
        lines.append(f"#define {macro} {int(bool(found))}")
    return "\n".join(lines) + "\n"
