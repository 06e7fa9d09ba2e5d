/* Software floating point for the online forecaster: the same bits as kg_filter_real.c, in fewer
 * instructions. A kg_real is a signed 30-bit mantissa (low word) times 2^(high word).
 * A step makes some 1,500 of these operations. They skip two things that the filter needs. Their
 * operands are always well-formed, since each comes from a word or from another operation. And they
 * do not hold exponents within +-4096: a word's is within +-150, and no formula here multiplies so
 * many that the limit would change what is stored or answered. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

#define EXPONENT(x) ((uint32_t)((x) >> 32))
#define MANTISSA(x) ((uint32_t)(x))

/* size * 2^exponent, cut to 30 bits, with the sign of `sign`. The size is not 0. */
KG_INLINE kg_real normal(uint32_t size, uint32_t exponent, uint32_t sign)
{
    uint32_t zeros = kg_leading_zeros(size);
    size = size << zeros >> 2;
    return KG_REAL((int32_t)sign < 0 ? 0u - size : size, exponent + 2 - zeros);
}

/* a + b, rounded to the nearest, for a b whose exponent is no larger than a's. */
KG_INLINE kg_real ordered_sum(kg_real a, kg_real b)
{
    uint32_t shift = EXPONENT(a) - EXPONENT(b);
    if (shift > 30) {
        return a;
    }
    uint32_t sum = MANTISSA(a) + (uint32_t)((((int32_t)(MANTISSA(b) << 1) >> shift) + 1) >> 1);
    return sum ? normal(magnitude(sum), EXPONENT(a), sum) : 0;
}

KG_INLINE kg_real sum_of(kg_real a, kg_real b)
{
    if (!MANTISSA(b)) {
        return a;
    }
    if (!MANTISSA(a)) {
        return b;
    }
    return (int32_t)EXPONENT(a) < (int32_t)EXPONENT(b) ? ordered_sum(b, a) : ordered_sum(a, b);
}

KG_INLINE kg_real product_of(kg_real a, kg_real b) /* a * b, where neither is 0 */
{
    uint32_t high = kg_multiply_high(magnitude(MANTISSA(a)) << 2, magnitude(MANTISSA(b)) << 2);
    return normal(high + 1, EXPONENT(a) + EXPONENT(b) + 28, MANTISSA(a) ^ MANTISSA(b));
}

KG_SHARED kg_real add(kg_real a, kg_real b)
{
    return sum_of(a, b);
}

KG_SHARED kg_real times(kg_real a, kg_real b)
{
    return MANTISSA(a) && MANTISSA(b) ? product_of(a, b) : 0;
}

KG_SHARED kg_real plus_product(kg_real sum, kg_real a, kg_real b)
{
    return MANTISSA(a) && MANTISSA(b) ? sum_of(sum, product_of(a, b)) : sum;
}

KG_SHARED kg_real lerp(kg_real a, kg_real b, kg_real share) /* a + (b - a) share */
{
    return MANTISSA(share) ? plus_product(a, sum_of(b, kg_real_negate(a)), share) : a;
}

/* Appends `bits` bits, at most 11, to a long division by `bottom`. The remainder stays under
 * 2 * bottom, because `inverse` is under 2^45 / bottom by less than 1 part in 5,000. */
KG_INLINE void divide_further(uint32_t *quotient, uint32_t *rest, uint32_t bottom, uint32_t inverse,
                              uint32_t bits)
{
    uint32_t digit = (*rest >> 16) * inverse >> (29 - bits);
    *rest = (*rest << bits) - digit * bottom;
    *quotient = (*quotient << bits) + digit;
}

KG_SHARED kg_real ratio(kg_real a, kg_real b) /* a / b, or 0 if b is 0 */
{
    if (!MANTISSA(a) || !MANTISSA(b)) {
        return 0;
    }
    /* 2^31 / leading, from below: the best straight line, and two of Newton's steps. */
    uint32_t bottom = magnitude(MANTISSA(b)), leading = (bottom >> 14) + 1, inverse = 95493 - leading;
    inverse = inverse * ((0u - leading * inverse) >> 16) >> 15;
    inverse = inverse * ((0u - leading * inverse) >> 16) >> 15;
    uint32_t quotient = 0, rest = magnitude(MANTISSA(a));
    divide_further(&quotient, &rest, bottom, inverse, 11);
    divide_further(&quotient, &rest, bottom, inverse, 10);
    divide_further(&quotient, &rest, bottom, inverse, 10);
    return normal(quotient + (rest >= bottom) + 1, EXPONENT(a) - EXPONENT(b) - 31, MANTISSA(a) ^ MANTISSA(b));
}

/* a < b. Where the signs or the mantissas alone decide, nothing is subtracted. */
KG_SHARED int less(kg_real a, kg_real b)
{
    int32_t first = (int32_t)MANTISSA(a), second = (int32_t)MANTISSA(b);
    if (!first || !second || (first ^ second) < 0 || EXPONENT(a) == EXPONENT(b)) {
        return first < second;
    }
    return kg_real_positive(sum_of(b, kg_real_negate(a)));
}

KG_SHARED kg_real minimum(kg_real a, kg_real b)
{
    return less(b, a) ? b : a;
}

KG_SHARED kg_real maximum(kg_real a, kg_real b)
{
    return less(a, b) ? b : a;
}

KG_SHARED kg_real clip(kg_real value, kg_real low, kg_real high)
{
    return minimum(maximum(value, low), high);
}

KG_SHARED kg_real whole(uint32_t value)
{
    return value ? normal(value, 0, 0) : 0;
}
