/* The discrete dynamics of the whole tube problem, whose state is x and the lower triangle of P.
 * Follows the generated code of `linearize` and `bend`, the sizes, and the array NOISE. */
#include "acados/utils/external_function_generic.h"
#include "blasfeo_d_aux.h"

#define NY (NU + NX)
#define AT(i, j) ((i) >= (j) ? (i) * ((i) + 1) / 2 + (j) : (j) * ((j) + 1) / 2 + (i))

static double y[NY], x_next[NX], BA[NX][NY], dA[NY][NX][NX], AP[NX][NX], work[REALS];
static casadi_int indices[INTEGERS];

static void step(void **in, void **out, int with_curvature)
{
    const struct blasfeo_dvec_args *x = in[0], *u = in[1], *result = out[0];
    const double *P = x->x->pa + x->xi + NX, *arg[POINTERS] = {y};
    double *next = result->x->pa + result->xi, *res[POINTERS] = {x_next, *BA, **dA};

    blasfeo_unpack_dvec(NU, u->x, u->xi, y, 1);
    blasfeo_unpack_dvec(NX, x->x, x->xi, y + NU, 1);
    (with_curvature ? bend : linearize)(arg, res, indices, work, 0);
    for (int i = 0; i < NX; i++) {
        next[i] = x_next[i];
        for (int j = 0; j < NX; j++) {
            AP[i][j] = 0.0;
            for (int k = 0; k < NX; k++)
                AP[i][j] += BA[i][NU + k] * P[AT(k, j)];
        }
        for (int j = 0; j <= i; j++) {
            next[NX + AT(i, j)] = NOISE[AT(i, j)];
            for (int k = 0; k < NX; k++)
                next[NX + AT(i, j)] += AP[i][k] * BA[j][NU + k];
        }
    }
}

int naive_fun(void **in, void **out, void *parameters)
{
    (void)parameters;
    step(in, out, 0);
    return 0;
}

int naive_fun_jac(void **in, void **out, void *parameters)
{
    struct blasfeo_dmat *Jt = ((struct blasfeo_dmat_args *)out[1])->A;
    (void)parameters;
    step(in, out, 1);
    blasfeo_dgese(NY + AT(NX, 0), NX, 0.0, Jt, 0, 0);
    blasfeo_pack_dmat(NY, NX, *BA, NY, Jt, 0, 0);
    for (int i = 0; i < NX; i++)
        for (int j = 0; j <= i; j++) {
            const double *Ai = BA[i] + NU, *Aj = BA[j] + NU;
            for (int d = 0; d < NY; d++) {
                double sum = 0.0;
                for (int k = 0; k < NX; k++)
                    sum += dA[d][i][k] * AP[j][k] + AP[i][k] * dA[d][j][k];
                BLASFEO_DMATEL(Jt, d, NX + AT(i, j)) = sum;
            }
            for (int k = 0; k < NX; k++)
                for (int l = 0; l <= k; l++)
                    BLASFEO_DMATEL(Jt, NY + AT(k, l), NX + AT(i, j)) =
                        Ai[k] * Aj[l] + (k != l ? Ai[l] * Aj[k] : 0.0);
        }
    return 0;
}
