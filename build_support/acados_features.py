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
}


def features_header(include: Path) -> str:
    """The text of `zoro_features.h` for the acados whose headers lie in `include`."""
    lines = ["/* What the acados of this build has. Written by acados_features.py. */"]
    for macro, (name, pattern) in FEATURES.items():
        header = include / "acados" / "ocp_nlp" / name
        found = header.exists() and re.search(pattern, header.read_text(errors="replace"))
        lines.append(f"#define {macro} {int(bool(found))}")
    return "\n".join(lines) + "\n"
