/* What zoro's C functions return. The numbers never change. */
#ifndef ZORO_STATUS_H
#define ZORO_STATUS_H

typedef enum {
    ZORO_OK = 0,
    ZORO_BAD_ARGUMENT = 1,     /* a null pointer, a wrong length, stage or field */
    ZORO_NOT_FINITE = 2,       /* an input holds NaN or infinity */
    ZORO_NOT_SYMMETRIC = 3,    /* a covariance is not symmetric */
    ZORO_NOT_SEMIDEFINITE = 4, /* a covariance has a negative eigenvalue */
    ZORO_NEGATIVE = 5,         /* gamma or a backoff is negative */
    ZORO_NO_LINEARIZATION = 6, /* the preparation phase has not run */
    ZORO_BAD_DYNAMICS = 7,     /* A or B is not finite */
    ZORO_BAD_GRADIENT = 8,     /* a constraint's derivative is not finite */
    ZORO_BAD_BOUND = 9,        /* a nominal bound is NaN */
    ZORO_OVERFLOW = 10,        /* the tube grew past the range of a double */
    ZORO_CROSSED = 11,         /* hard bounds would cross */
    ZORO_RICCATI_FAILED = 12,  /* R + B'VB is not positive definite */
    ZORO_MODEL_FAILED = 13,    /* the model or its integrator gave no finite result */
    ZORO_TOO_LARGE = 14,       /* the workspace is past the limit */
    ZORO_NO_MEMORY = 15,       /* the workspace could not be allocated */
    ZORO_UNSUPPORTED = 16,     /* the solver or processor lacks what the tube needs */
    ZORO_OCCUPIED = 17,        /* the solver already has a tube */
    ZORO_STALE = 18,           /* the solver was re-created */
    ZORO_QP_FAILED = 19,       /* the QP was not solved */
    ZORO_USER_UPDATE_FAILED = 20,
    ZORO_INTERRUPTED = 21,
    ZORO_GLOBALS_CHANGED = 22, /* p_global was set without telling the tube */
    ZORO_CORNER_FAILED = 23,   /* the model runs away at a corner of the bounded parameters */
    ZORO_BAD_RESIDUAL = 24,    /* a learned term or its inputs are not finite */
    ZORO_RESIDUAL_FAILED = 25  /* the function of a learned term reported an error */
} zoro_status;

/* How a step came by its control. */
typedef enum {
    ZORO_SOLVED = 0,
    ZORO_RESTARTED = 1, /* from a fresh guess */
    ZORO_RELAXED = 2,   /* constraints gave way */
    ZORO_FALLBACK = 3   /* the last good plan's feedback law */
} zoro_outcome;

/* All that is known of how a step went. */
typedef struct {
    zoro_outcome outcome;
    zoro_status cause;        /* the failure that it recovered from, or ZORO_OK */
    int stage;                /* at fault in that failure, or -1 if there is no single one */
    double violation;         /* how far a relaxed plan passes a tightened bound at most */
    double nominal_violation; /* likewise for the nominal bounds; 0 if only backoffs gave way */
} zoro_step_report;

/* The seconds that a step has spent. The first three add up to its whole time. */
typedef struct {
    double preparation; /* acados's linearisation */
    double propagation; /* the tube's update */
    double feedback;    /* acados's feedback phase */
    double qp;          /* the part of acados's phases that went into the QP */
} zoro_step_timings;

#endif
