/* Runs a program on a group of samples. Decoding an instruction is paid once for all of them. */
#include "lanes.h"
#include "sine.h"

/* clang-format off */
#define BY_BLOCKS(X) \
    X(ASSIGN, a) X(ADD, a + b) X(SUB, a - b) X(MUL, a * b) X(DIV, a / b) X(NEG, -a) \
    X(SQ, a * a) X(TWICE, 2.0 * a) X(INV, 1.0 / a)
#define BY_LANES(X) \
    X(SQRT, sqrt(a)) X(HYPOT, hypot(a, b)) \
    X(POW, pow(a, b)) X(CONSTPOW, pow(a, b)) X(EXP, exp(a)) X(EXPM1, expm1(a)) X(LOG, log(a)) \
    X(LOG1P, log1p(a)) X(ERF, erf(a)) X(TAN, tan(a)) X(ASIN, asin(a)) X(ACOS, acos(a)) \
    X(ATAN, atan(a)) X(ATAN2, atan2(a, b)) X(SINH, sinh(a)) X(COSH, cosh(a)) X(TANH, tanh(a)) \
    X(ASINH, asinh(a)) X(ACOSH, acosh(a)) X(ATANH, atanh(a)) X(FABS, fabs(a)) \
    X(SIGN, a < 0.0 ? -1.0 : a > 0.0 ? 1.0 : a) X(COPYSIGN, copysign(a, b)) X(FMIN, fmin(a, b)) \
    X(FMAX, fmax(a, b)) X(FLOOR, floor(a)) X(CEIL, ceil(a)) X(FMOD, fmod(a, b)) \
    X(REMAINDER, remainder(a, b)) X(LT, a < b) X(LE, a <= b) X(EQ, a == b) X(NE, a != b) \
    X(NOT, !a) X(AND, a && b) X(OR, a || b) X(IF_ELSE_ZERO, a ? b : 0.0)
#define OPERATIONS(X) \
    X(INPUT, ) X(PARAMETER, ) X(CONST, ) X(OUTPUT, ) X(SIN, ) X(COS, ) BY_BLOCKS(X) BY_LANES(X)
/* clang-format on */

#define OPERATION_NUMBER(name, formula) OP_##name,
#define OPERATION_NAME(name, formula) #name,
#define BLOCK_CASE(name, formula)                                                                  \
    case OP_##name:                                                                                \
        ZORO_EACH_BLOCK(first, lanes) {                                                            \
            double block[ZORO_LANE_BLOCK]; /* the result's slot may be an operand's */             \
            ZORO_IN_BLOCK(l) {                                                                     \
                const double a = slot[i.a][first + l], b = slot[i.b][first + l];                   \
                block[l] = ((void)b, formula);                                                     \
            }                                                                                      \
            ZORO_IN_BLOCK(l)                                                                       \
                slot[i.to][first + l] = block[l];                                                  \
        }                                                                                          \
        break;
#define LANE_CASE(name, formula)                                                                   \
    case OP_##name:                                                                                \
        for (int l = 0; l < lanes; l++) {                                                          \
            const double a = slot[i.a][l], b = slot[i.b][l];                                       \
            slot[i.to][l] = ((void)b, formula);                                                    \
        }                                                                                          \
        break;

enum { OPERATIONS(OPERATION_NUMBER) OPERATION_COUNT };

ZORO_API const char *zoro_operation_name(int operation)
{
    static const char *const names[] = {OPERATIONS(OPERATION_NAME)};
    return operation >= 0 && operation < OPERATION_COUNT ? names[operation] : NULL;
}

/* A model that takes one of an angle's sine and cosine mostly takes the other next. */
typedef struct {
    int known;
    zoro_lanes angle, sine, cosine;
} last_angle;

ZORO_WIDE static void take_angle(int lanes, const double *restrict x, last_angle *restrict last)
{
    int64_t far = 0;
    if (last->known && !memcmp(x, last->angle, sizeof(double) * lanes))
        return;
    for (int l = 0; l < ((lanes + ZORO_LANE_BLOCK - 1) & -ZORO_LANE_BLOCK); l++) {
        zoro_sine_and_cosine(x[l], last->sine + l, last->cosine + l);
        last->angle[l] = x[l];
        far |= fabs(x[l]) >= ZORO_SINE_RANGE ? 1 : 0;
    }
    for (int l = 0; far && l < lanes; l++)
        if (fabs(x[l]) >= ZORO_SINE_RANGE) {
            last->sine[l] = sin(x[l]);
            last->cosine[l] = cos(x[l]);
        }
    last->known = 1;
}

ZORO_WIDE static void interpret(const zoro_program *program, zoro_lanes *slot, int lanes,
                                zoro_lanes *in, const double *p, zoro_lanes *out)
{
    last_angle last;
    last.known = 0;
    for (int at = 0; at < program->length; at++) {
        const zoro_instruction i = program->instruction[at];
        switch (i.operation) {
        case OP_INPUT:
            zoro_copy_lanes(lanes, in[i.a], slot[i.to]);
            break;
        case OP_OUTPUT:
            zoro_copy_lanes(lanes, slot[i.a], out[i.to]);
            break;
        case OP_PARAMETER:
        case OP_CONST:
            zoro_fill_lanes(lanes, (i.operation == OP_CONST ? program->constant : p)[i.a],
                            slot[i.to]);
            break;
        case OP_SIN:
        case OP_COS:
            take_angle(lanes, slot[i.a], &last);
            zoro_copy_lanes(lanes, i.operation == OP_SIN ? last.sine : last.cosine, slot[i.to]);
            break;
            BY_BLOCKS(BLOCK_CASE)
            BY_LANES(LANE_CASE)
        }
    }
}

static void call_compiled(const zoro_machine *m, int lanes, zoro_lanes *in, const double *p,
                          zoro_lanes *out)
{
    for (int l = 0; l < lanes; l++) {
        for (int i = 0; i < m->program->inputs; i++)
            m->in[i] = in[i][l];
        m->arg[0] = m->in;
        m->arg[1] = p;
        m->res[0] = m->out;
        const int failed = m->program->compiled(m->arg, m->res, m->iw, m->w, 0);
        for (int i = 0; i < m->program->outputs; i++)
            out[i][l] = failed ? NAN : m->out[i];
    }
}

ZORO_API zoro_machine zoro_machine_lay_out(const zoro_program *program, zoro_arena *arena)
{
    zoro_machine m = {.program = program};
    if (!program->compiled) {
        m.slot = ZORO_TAKE(arena, zoro_lanes, program->slots);
        return m;
    }
    m.arg = ZORO_TAKE(arena, const double *, program->pointers + 2.0);
    m.res = ZORO_TAKE(arena, double *, program->pointers + 1.0);
    m.in = ZORO_TAKE(arena, double, program->inputs);
    m.out = ZORO_TAKE(arena, double, program->outputs);
    m.w = ZORO_TAKE(arena, double, program->slots);
    m.iw = ZORO_TAKE(arena, int, program->integers);
    return m;
}

ZORO_API void zoro_machine_run(const zoro_machine *machine, int lanes, zoro_lanes *in,
                               const double *p, zoro_lanes *out)
{
    if (machine->program->compiled)
        call_compiled(machine, lanes, in, p, out);
    else
        interpret(machine->program, machine->slot, lanes, in, p, out);
}

typedef struct {
    zoro_machine machine;
    zoro_lanes *in, *out;
} mapper;

static mapper lay_out_mapper(const zoro_program *program, zoro_arena *arena)
{
    mapper m = {.machine = zoro_machine_lay_out(program, arena)};
    m.in = ZORO_TAKE(arena, zoro_lanes, program->inputs);
    m.out = ZORO_TAKE(arena, zoro_lanes, program->outputs);
    return m;
}

ZORO_API double zoro_map_size(const zoro_program *program)
{
    zoro_arena arena = zoro_arena_at(NULL);
    lay_out_mapper(program, &arena);
    return zoro_arena_size(&arena);
}

ZORO_API void zoro_map(const zoro_program *program, size_t count, const double *in, const double *p,
                       double *out, void *work)
{
    zoro_arena arena = zoro_arena_at(work);
    const mapper m = lay_out_mapper(program, &arena);

    for (size_t first = 0; first < count; first += ZORO_LANES) {
        const int lanes = zoro_group_size(count - first);
        zoro_load_rows(program->inputs, lanes, in + first, count, m.in);
        zoro_machine_run(&m.machine, lanes, m.in, p, m.out);
        zoro_store_rows(program->outputs, lanes, m.out, out + first, count);
    }
}
