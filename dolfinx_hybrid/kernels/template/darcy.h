/* A closed form for the integrals of G = K u + b(p), where p and the data are constant in a cell:
 *
 *     int G . w_e = sum_f (int w_e . K w_f) u_f + b(p) . int w_e
 *
 * Neither integral changes in a local solve. Of a symmetric matrix only the lower triangle is set.
 */
#if IS_DARCY

#define LOWER(f, e) UNROLL(f, G_IS_SYMMETRIC ? e + 1 : FLUXES)

INLINE Resistance at_rest(const Cell *cell, vec p)
{
  const vec rest[GDIM] = {{0}};
  TermsInP of_p;
  Resistance g;
  law_terms_in_p(cell->data[0], p, &of_p);
  law_G(cell->data[0], rest, &of_p, &g);
  return g;
}

/* On an affine cell, from the integrals over the reference cell. */
INLINE void transform_integrals(Cell *cell, const vec *K)
{
  vec axes[TDIM][GDIM], pulled_back[TDIM][TDIM];
  UNROLL(k, TDIM) UNROLL(i, GDIM) axes[k][i] = cell->volume_ratio * cell->piola[i][k];
  UNROLL(l, TDIM) {
    vec column[GDIM], image[GDIM];
    UNROLL(i, GDIM) column[i] = cell->piola[i][l];
    UNROLL(i, GDIM) image[i] = dot(GDIM, K + i * GDIM, column);
    UNROLL(k, TDIM) pulled_back[k][l] = dot(GDIM, axes[k], image);
  }
  UNROLL(e, FLUXES) {
    UNROLL(i, GDIM) {
      vec sum = {0};
      UNROLL(k, TDIM) if (FLUX_TOTAL[e][k]) sum += FLUX_TOTAL[e][k] * axes[k][i];
      cell->total_basis[e][i] = sum;
    }
    LOWER(f, e) {
      vec sum = {0};
      UNROLL(k, TDIM) UNROLL(l, TDIM) if (FLUX_MASS[e][f][k][l])
        sum += FLUX_MASS[e][f][k][l] * pulled_back[k][l];
      cell->resistance[e][f] = sum;
    }
  }
}

INLINE void sum_integrals(Cell *cell, const vec *K)
{
  LOOP(e, FLUXES) {
    vec total[GDIM] = {{0}}, sums[FLUXES] = {{0}};
    LOOP(q, POINTS) {
      vec test[GDIM];
      UNROLL(i, GDIM) total[i] += test[i] = weight_at(cell, q) * cell->basis[q][e][i];
      UNROLL(j, GDIM) {
        vec row = test[0] * K[j];
        UNROLL(i, GDIM - 1) row += test[i + 1] * K[(i + 1) * GDIM + j];
        UNROLL(f, FLUXES) sums[f] += row * cell->basis[q][f][j];
      }
    }
    UNROLL(i, GDIM) cell->total_basis[e][i] = total[i];
    UNROLL(f, FLUXES) cell->resistance[e][f] = sums[f];
  }
}

INLINE void prepare_darcy(Cell *cell)
{
  if (!cell->is_uniform) return;
  const Resistance g = at_rest(cell, splat(0));
  if (cell->has_basis) sum_integrals(cell, g.du);
  else transform_integrals(cell, g.du);
}

/* As `integrate_G`. Returns whether the closed form holds. */
INLINE int integrate_darcy(const Cell *cell, const State *at, double tiny, vec value[FLUXES],
                           vec du[FLUXES][FLUXES], vec dp[FLUXES][PRESSURES])
{
  if (!cell->is_uniform) return 0;
  Resistance g = at_rest(cell, at->p[0]);
  const mask singular = ~is_finite(checksum(&g));
  if (G_USES_P && any(singular))
    slope_near_rest(cell->data[0], (vec[GDIM]){{0}}, at->p[0], splat(tiny), tiny, singular, &g);
  UNROLL(e, FLUXES) {
    vec sum = dot(GDIM, cell->total_basis[e], g.value);
    UNROLL(f, FLUXES) {
      du[e][f] = G_IS_SYMMETRIC && f > e ? cell->resistance[f][e] : cell->resistance[e][f];
      sum += du[e][f] * at->flux[f];
    }
    value[e] = sum;
    if (G_USES_P) dp[e][0] = dot(GDIM, cell->total_basis[e], g.dp);
  }
  return 1;
}

#else
#define prepare_darcy(cell)
#define integrate_darcy(...) 0
#endif
