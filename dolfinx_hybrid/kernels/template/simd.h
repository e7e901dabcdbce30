/* Vectors with one cell to a lane, in the extension that GCC and Clang share on every CPU. */
#include <stdint.h>

#ifndef LANES
#if defined(__AVX512F__)
#define LANES 8
#elif defined(__AVX__)
#define LANES 4
#else
#define LANES 2 /* SSE2, NEON */
#endif
#endif

typedef double vec __attribute__((vector_size(8 * LANES)));
typedef double unaligned_vec __attribute__((vector_size(8 * LANES), aligned(8), may_alias));
typedef int64_t mask __attribute__((vector_size(8 * LANES))); /* all bits set where true */

#define INLINE static inline __attribute__((always_inline))
#define APART static __attribute__((noinline))
#define LOOP(i, n) for (int i = 0; i < (n); i++)
#define UNROLL(i, n) _Pragma("GCC unroll 49") LOOP(i, n)
#define EPSILON 0x1p-52
#define INFINITE __builtin_inf()

/* Declared here, as <math.h> takes longer to read than the rest takes to parse. */
double exp(double), log(double), cos(double), sin(double), tan(double), cosh(double), sinh(double),
    tanh(double), acos(double), asin(double), atan(double), erf(double), pow(double, double),
    atan2(double, double);

INLINE vec splat(double x) { return x - (vec){0}; }
INLINE vec load(const double *from) { return *(const unaligned_vec *)from; }
INLINE void store(double *to, vec x) { *(unaligned_vec *)to = x; }

#if LANES == 8
#define FROM_LANES(at) ((vec){at(0), at(1), at(2), at(3), at(4), at(5), at(6), at(7)})
#elif LANES == 4
#define FROM_LANES(at) ((vec){at(0), at(1), at(2), at(3)})
#elif LANES == 2
#define FROM_LANES(at) ((vec){at(0), at(1)})
#else
#define FROM_LANES(at) ((vec){at(0)})
#endif

/* values[scale * index[lane * stride]] */
INLINE vec gather(const double *values, const int32_t *index, int stride, int64_t scale)
{
#define AT(l) values[scale * index[l * stride]]
  return FROM_LANES(AT);
}

INLINE vec pick(mask m, vec a, vec b) { return (vec)(((mask)a & m) | ((mask)b & ~m)); }
INLINE vec vabs(vec x) { return (vec)((mask)x & INT64_MAX); }
INLINE vec vmax(vec a, vec b) { return pick(a > b, a, b); }
INLINE vec vmin(vec a, vec b) { return pick(a < b, a, b); }
INLINE mask is_finite(vec x) { return vabs(x) < INFINITE; }
/* A user's max_value must not hide a NaN. */
INLINE vec strict_max(vec a, vec b) { return pick((a > b) | (a != a), a, b); }
INLINE vec strict_min(vec a, vec b) { return pick((a < b) | (a != a), a, b); }

#if defined(__AVX512F__) && LANES == 8 && !defined(__clang__)
typedef long long wide_mask __attribute__((vector_size(64)));
INLINE int any(mask m) { return __builtin_ia32_ptestmq512((wide_mask)m, (wide_mask)m, -1); }
INLINE vec vsqrt(vec x) { return __builtin_ia32_sqrtpd512_mask(x, x, -1, 4); }
#elif defined(__AVX__) && LANES == 4
INLINE int any(mask m) { return __builtin_ia32_movmskpd256((vec)m); }
INLINE vec vsqrt(vec x) { return __builtin_ia32_sqrtpd256(x); }
#else
INLINE int any(mask m)
{
  int64_t found = 0;
  UNROLL(l, LANES) found |= m[l];
  return found != 0;
}

INLINE vec vsqrt(vec x)
{
  UNROLL(l, LANES) x[l] = __builtin_sqrt(x[l]);
  return x;
}
#endif

APART vec each(double (*f)(double), vec x)
{
  LOOP(l, LANES) x[l] = f(x[l]);
  return x;
}

APART vec each_pair(double (*f)(double, double), vec x, vec y)
{
  LOOP(l, LANES) x[l] = f(x[l], y[l]);
  return x;
}
