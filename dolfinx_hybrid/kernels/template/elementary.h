/* exp, log and pow on whole vectors, to a few units in the last place. Lanes with unusual
 * arguments go to the C library, so that zeros, infinities and NaN behave as they do there. */
#ifndef ELEMENTARY_H
#define ELEMENTARY_H

typedef uint64_t bits __attribute__((vector_size(8 * LANES)));

#define PURE APART __attribute__((const))
#define LN2_HIGH 0x1.62e42fee00000p-1 /* so short that its product with an exponent is exact */
#define LN2_LOW 0x1.a39ef35793c76p-33
#define ROUNDER 0x1.8p52 /* adding it leaves the nearest integer in the lowest bits */

/* exp(high + low) = 2^k exp(r), for |high| < 700 and a small low. */
INLINE vec exp_of_sum(vec high, vec low)
{
  const vec shifted = high * 0x1.71547652b82fep0 + ROUNDER, k = shifted - ROUNDER;
  const vec r = (high - k * LN2_HIGH) + (low - k * LN2_LOW), r2 = r * r, r4 = r2 * r2;
  const vec a = (1. / 2 + r * (1. / 6)) + r2 * (1. / 24 + r * (1. / 120));
  const vec b = (1. / 720 + r * (1. / 5040)) + r2 * (1. / 40320 + r * (1. / 362880));
  const vec c = (1. / 3628800 + r * (1. / 39916800)) + r2 * (1. / 479001600 + r * (1. / 6227020800));
  const vec taylor = 1 + (r + r2 * (a + r4 * (b + r4 * c)));
  return (vec)((bits)taylor + ((bits)shifted << 52));
}

/* log x = high + low for a positive normal x = 2^k (1 + f), by the series of atanh(f / (2 + f)). */
INLINE vec log_as_sum(vec x, vec *low)
{
  const bits exponent = ((bits)x + (0x3ff0000000000000u - 0x3fe6a09e667f3bcdu)) >> 52;
  const vec k = (vec)(exponent + (bits)splat(ROUNDER)) - (ROUNDER + 1023);
  const vec f = (vec)((bits)x - ((exponent - 1023) << 52)) - 1;
  const vec s = f / (2 + f), z = s * s, z2 = z * z, z4 = z2 * z2;
  const vec a = (2. / 3 + z * (2. / 5)) + z2 * (2. / 7 + z * (2. / 9));
  const vec b = (2. / 11 + z * (2. / 13)) + z2 * (2. / 15 + z * (2. / 17));
  const vec series = z * (a + z4 * (b + z4 * (2. / 19 + z * (2. / 21))));
  const vec high = k * LN2_HIGH + f;
  *low = ((k * LN2_HIGH - high) + f) + (k * LN2_LOW - s * (f - series));
  return high;
}

INLINE mask is_normal(vec x) { return (x >= 0x1p-1022) & (x < INFINITE); }
INLINE vec leading_half(vec x) { return (vec)((bits)x >> 27 << 27); }

PURE vec vexp(vec x)
{
  const mask usual = vabs(x) < 700;
  const vec result = exp_of_sum(x, splat(0));
  return any(~usual) ? pick(usual, result, each(exp, x)) : result;
}

PURE vec vlog(vec x)
{
  vec low;
  const vec high = log_as_sum(x, &low);
  return any(~is_normal(x)) ? pick(is_normal(x), high + low, each(log, x)) : high + low;
}

/* y log x is kept in two doubles, as its rounding would cost as many digits as it is large. */
PURE vec vpow(vec x, vec y)
{
  vec low;
  const vec high = log_as_sum(x, &low), log_x = leading_half(high + low), y_high = leading_half(y);
  const vec product = y_high * log_x, rest = (y - y_high) * log_x + y * ((high - log_x) + low);
  const mask usual = is_normal(x) & (vabs(product) < 700) & (vabs(y) < 16);
  const vec result = exp_of_sum(product, rest);
  return any(~usual) ? pick(usual, result, each_pair(pow, x, y)) : result;
}
#endif
