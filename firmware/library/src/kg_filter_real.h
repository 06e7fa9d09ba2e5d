/* Private to the runtime: software floating point. codegen/filter/real.py computes the same bits.
 *
 * A variance can shrink a billionfold at one observation, which no fixed point survives. So a
 * kg_real is an integer mantissa times a power of two: the signed low word, from 2^29 to under 2^30
 * in size, times 2 to the signed high word. Zero is all zero bits. Exponents stay within +-4096:
 * smaller numbers become zero, and larger ones saturate. There is no infinity and no NaN.
 *
 * Every routine is defined for any bits. Results are within 2^-28 of the largest operand (sums) or
 * of the result (the rest). Adding 0 and multiplying by a power of two are exact.
 * Never apply C's own +, - or < to a kg_real; == 0 is fine. */
#ifndef KG_FILTER_REAL_H
#define KG_FILTER_REAL_H

#include "kg_engine.h"

typedef uint64_t kg_real;

/* A constant, from a mantissa that is already in range. */
#define KG_REAL(mantissa, exponent) ((kg_real)(uint32_t)(exponent) << 32 | (uint32_t)(mantissa))
#define KG_REAL_ONE KG_REAL(1 << 29, -29)
#define KG_REAL_HALF KG_REAL(1 << 29, -30)

/* value * 2^exponent, cut to 30 bits. */
kg_real kg_real_of(kg_value value, int32_t exponent);

/* A constant in one word of a blob: the signed top 24 bits, times 2 to the signed low 8. */
kg_real kg_real_at(kg_reader *reader, uint32_t index);

/* Any 64 bits, such as a saved state from outside, as a well-formed number. */
kg_real kg_real_clean(uint64_t bits);

/* The nearest integer, halves away from zero, held within +-2^62. */
kg_value kg_real_round(kg_real x);

kg_real kg_real_add(kg_real a, kg_real b);
kg_real kg_real_multiply(kg_real a, kg_real b);
kg_real kg_real_divide(kg_real a, kg_real b); /* 0 if b is 0. */
kg_real kg_real_sqrt(kg_real x);              /* 0 unless x > 0. */
kg_real kg_real_exp(kg_real x);               /* Relative error under (1 + |x|) 2^-28. */
kg_real kg_real_log(kg_real x);               /* Error under (1 + |log x|) 2^-27; 0 unless x > 0. */

KG_INLINE kg_real kg_real_negate(kg_real x)
{
    return KG_REAL(0u - (uint32_t)x, x >> 32);
}

KG_INLINE kg_real kg_real_subtract(kg_real a, kg_real b)
{
    return kg_real_add(a, kg_real_negate(b));
}

KG_INLINE int kg_real_positive(kg_real x)
{
    return (int32_t)(uint32_t)x > 0;
}

KG_INLINE int kg_real_less(kg_real a, kg_real b)
{
    return kg_real_positive(kg_real_subtract(b, a));
}

#endif
