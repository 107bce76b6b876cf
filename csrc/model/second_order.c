/* Differentiating r = 0 along two directions v and w gives J k'' = -(r''[v, w] + dr/dx x''). So the
 * second derivatives solve the same linear system as the first ones, and their causes are the
 * curved rows of r at each stage. There are many more pairs than causes. So each cause is taken
 * through the interval as one more direction, and one product at the end serves all pairs.
 *
 * When many steps have made more causes than there is room for, x'' so far replaces them.
 */
#include "second_order.h"

static int room_for_causes(const zoro_stage *s, const zoro_hessians *h)
{
    const int each = h ? s->scheme.stages * h->rows : 0;
    return (int)fmin((double)s->scheme.steps * each, s->nx + each);
}

static int causes_of_all(const zoro_problem *problem, const zoro_model *model)
{
    int most = 0;
    for (int k = 0; k < problem->N; k++)
        most = zoro_max(most, room_for_causes(problem->stage + k, model->stage[k]->dynamics_bend));
    return most;
}

ZORO_API int zoro_directions_for_bends(const zoro_problem *problem, const zoro_model *model,
                                       int directions)
{
    return zoro_whole_quads(directions + causes_of_all(problem, model));
}

ZORO_API zoro_second_order zoro_second_order_lay_out(const zoro_problem *problem,
                                                     const zoro_model *model, int directions,
                                                     int others, zoro_arena *arena)
{
    const double causes = causes_of_all(problem, model);
    zoro_second_order room;
    int nx = 0;

    for (int k = 1; k <= problem->N; k++)
        nx = zoro_max(nx, problem->stage[k].nx);
    room.contraction =
        zoro_contraction_lay_out(model, problem->N, zoro_max(directions, others), arena);
    room.causes = ZORO_TAKE(arena, double, causes *zoro_room_for_pairs(directions));
    room.response = ZORO_TAKE(arena, double, causes *(nx + 15.0));
    return room;
}

/* The directions of stage i's curved variables. */
ZORO_FUSED static void gather_directions(const zoro_integrator *in, int i, int width, double *to)
{
    const zoro_hessians *h = in->f->dynamics_bend;
    const zoro_record *record = in->record;
    const ptrdiff_t nk = in->f->unknowns, nd = in->directions;
    /* The stages that have moved x. A discrete step has none, and may have fewer k than x. */
    const int moving = in->scheme.kind == ZORO_IMPLICIT ? in->scheme.stages : i;

    for (int n = 0; n < h->variables; n++, to += width) {
        const ptrdiff_t c = h->variable[n] - nk, x = c - in->nu;
        const int of_x = x >= 0 && x < in->nx;
        const double *from = c < 0  ? record->dk + ((i + 1) * nk + c) * nd
                             : of_x ? record->X + x * nd
                                    : in->seed + c * nd;
        for (int v = 0; v < width; v += 4) {
            zoro_quad sum = ZORO_QUAD(from + v);
            for (int j = 0; of_x && j < moving; j++)
                sum += zoro_coupling(in, i, j) * ZORO_QUAD(record->dk + (j * nk + x) * nd + v);
            ZORO_QUAD(to + v) = sum;
        }
    }
}

static void sum_causes(const zoro_integrator *in, const zoro_second_order *room, int causes,
                       const zoro_bends *bends)
{
    const int count = bends->count;

    for (int x = 0; x < in->nx_next; x++)
        for (int cause = 0; cause < causes; cause++)
            room->response[cause * bends->ld + x] = in->X[x * in->directions + count + cause];
    bends->multiply(bends, count * (count + 1) / 2, in->nx_next, causes, room->causes,
                    (int)zoro_room_for_pairs(count), room->response);
}

/* Makes each entry of x'' a cause, in place of all so far. */
static void merge_causes(zoro_integrator *in, const zoro_second_order *room, int causes,
                         const zoro_bends *bends)
{
    const int count = bends->count, stride = (int)zoro_room_for_pairs(count);

    sum_causes(in, room, causes, bends);
    for (int x = 0; x < in->nx; x++) {
        double *response = in->X + x * in->directions + count;
        memset(response, 0, sizeof(double) * causes);
        response[x] = 1.0;
        for (int pair = 0; pair < count * (count + 1) / 2; pair++)
            room->causes[x * stride + pair] = bends->rows[pair * bends->ld + x];
    }
}

ZORO_API int zoro_bends_of_step(zoro_integrator *in, const zoro_second_order *room, int k,
                                const zoro_bends *bends)
{
    const zoro_stage *s = in->problem->stage + k;
    const zoro_hessians *h = in->model->stage[k]->dynamics_bend;
    const int count = bends->count, most = room_for_causes(s, h),
              nd = zoro_whole_quads(count + most);
    const int stages = s->scheme.stages, variables = s->nu + s->nx + in->parameters;
    const ptrdiff_t stride = (ptrdiff_t)zoro_room_for_pairs(count);
    int causes = 0;

    memset(in->seed, 0, sizeof(double) * variables * nd);
    for (int v = 0; v < count; v++)
        for (int i = 0; i < variables; i++)
            in->seed[i * nd + v] = bends->directions[v * bends->stride + i];
    zoro_begin_interval(in, k, s->ux, s->p, nd, 0);
    for (int step = 0; step < s->scheme.steps; step++) {
        if (causes + stages * h->rows > most) {
            merge_causes(in, room, causes, bends);
            causes = s->nx;
        }
        if (!zoro_begin_step(in, in->record, s->ux, step, zoro_whole_quads(count + causes)))
            return 0;
        for (int i = 0, column = count + causes; i < stages; i++)
            for (int r = 0; r < h->rows; r++)
                in->record->dk[(i * in->f->unknowns + h->row[r]) * nd + column++] = -1.0;
        zoro_end_step(in, in->record, zoro_whole_quads(count + causes + stages * h->rows));
        for (int i = 0; i < stages; i++, causes += h->rows) {
            gather_directions(in, i, zoro_whole_quads(count), room->contraction.directions);
            if (!zoro_contract(&room->contraction, &in->caller, h,
                               in->record->point + i * zoro_point_size(in), s->p, count,
                               room->causes + causes * stride))
                return 0;
        }
    }
    sum_causes(in, room, causes, bends);
    return zoro_interval_is_finite(in);
}
