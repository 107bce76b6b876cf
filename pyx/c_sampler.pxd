from c_tube cimport zoro_scheme


cdef extern from "zoro/sampler.h" nogil:
    ctypedef struct zoro_instruction:
        pass

    ctypedef void *zoro_function

    ctypedef struct zoro_program:
        int inputs, outputs, slots, length, pointers, integers
        const zoro_instruction *instruction
        const double *constant
        zoro_function compiled

    ctypedef struct zoro_interval:
        zoro_scheme scheme
        double dt
        int nx, held
        const zoro_program *f
        const zoro_program *jacobian
        const int *entry_row
        const int *entry_column
        const double *p
        const double *guess

    const char *zoro_operation_name(int operation)
    double zoro_map_size(const zoro_program *program)
    void zoro_map(
        const zoro_program *program, size_t count, const double *inputs, const double *p,
        double *out, void *work)
    double zoro_advance_size(const zoro_interval *interval)
    void zoro_advance(
        const zoro_interval *interval, size_t count, const double *inputs, int unknowns,
        double *out, void *work)
