/* Software floating point, for a chip with no divider or floating-point unit. A kg_real is its
 * signed low word, from 2^29 to under 2^30 in size or else 0, times 2 to its signed high word. */
#include "kg_filter_real.h"

#include "kg_math.h"

#define EXPONENT_LIMIT 4096
#define LN_2 KG_REAL(744261118, -30)
#define LOG2_E KG_REAL(774541002, -29)

/* Exponents are added as unsigned words, so that any bits are safe. */
#define EXPONENT(x) ((uint32_t)((x) >> 32))
#define MANTISSA(x) ((uint32_t)(x))

KG_INLINE uint32_t size_of(uint32_t mantissa)
{
    return (int32_t)mantissa < 0 ? 0u - mantissa : mantissa;
}

/* size * 2^exponent, cut to 30 bits, with the sign of `sign`. */
KG_INLINE kg_real normal(uint32_t size, uint32_t exponent, uint32_t sign)
{
    if (!size) {
        return 0;
    }
    uint32_t zeros = kg_leading_zeros(size);
    size = size << zeros >> 2;
    exponent += 2 - zeros;
    if (exponent + EXPONENT_LIMIT > 2 * EXPONENT_LIMIT) {
        if ((int32_t)exponent < 0) {
            return 0;
        }
        exponent = EXPONENT_LIMIT;
    }
    return KG_REAL((int32_t)sign < 0 ? 0u - size : size, exponent);
}

KG_NOINLINE kg_real make(uint32_t size, uint32_t exponent, uint32_t sign)
{
    return normal(size, exponent, sign);
}

/* floor(top / bottom * 2^(bits - 1)), for top < 2 * bottom <= 2^32. */
KG_NOINLINE uint32_t quotient(uint32_t top, uint32_t bottom, uint32_t bits)
{
    uint32_t result = 0;
    for (; bits; bits--, top <<= 1) {
        result <<= 1;
        if (top >= bottom) {
            top -= bottom;
            result++;
        }
    }
    return result;
}

kg_real kg_real_of(kg_value value, int32_t exponent) /* value * 2^exponent */
{
    uint64_t size = value < 0 ? 0u - (uint64_t)value : (uint64_t)value;
    uint32_t high = (uint32_t)(size >> 32), low = (uint32_t)size, extra = 0;
    if (high) {
        extra = 32 - kg_leading_zeros(high);
        low = high << (32 - extra) | low >> 1 >> (extra - 1);
    }
    return make(low, (uint32_t)exponent + extra, (uint32_t)((uint64_t)value >> 32));
}

kg_real kg_real_at(kg_reader *reader, uint32_t index) /* a 24-bit mantissa, 8-bit exponent */
{
    uint32_t word = kg_word(reader, index), mantissa = (uint32_t)((int32_t)word >> 8);
    return make(size_of(mantissa), (uint32_t)((int32_t)(word << 24) >> 24), mantissa);
}

kg_real kg_real_clean(uint64_t bits) /* Normalises any 64 bits. */
{
    return make(size_of(MANTISSA(bits)), EXPONENT(bits), MANTISSA(bits));
}

kg_value kg_real_round(kg_real x)
{
    uint32_t size = size_of(MANTISSA(x)), shift = EXPONENT(x);
    uint64_t whole = size;
    if ((int32_t)shift < 0) {
        whole = (int32_t)shift < -31 ? 0 : ((size >> ~shift) + 1) >> 1;
    } else if (shift > 32) {
        whole = (uint64_t)1 << 62;
    } else if (shift) { /* In halves, because a 64-bit shift by a variable may call libgcc. */
        whole = (uint64_t)(size >> (32 - shift)) << 32 | size << 1 << (shift - 1);
    }
    return (kg_value)((int32_t)MANTISSA(x) < 0 ? 0u - whole : whole);
}

kg_real kg_real_add(kg_real a, kg_real b)
{
    if (!MANTISSA(a) || !MANTISSA(b)) {
        return MANTISSA(a) ? a : b;
    }
    if ((int32_t)EXPONENT(a) < (int32_t)EXPONENT(b)) {
        kg_real larger = b;
        b = a;
        a = larger;
    }
    uint32_t shift = EXPONENT(a) - EXPONENT(b);
    if (shift > 30) {
        return a;
    }
    /* Rounded to the nearest, so that a long sum of small terms does not drift. */
    uint32_t sum = MANTISSA(a) + (uint32_t)((int32_t)(MANTISSA(b) + (1u << shift >> 1)) >> shift);
    return normal(size_of(sum), EXPONENT(a), sum);
}

kg_real kg_real_multiply(kg_real a, kg_real b)
{
    uint32_t product = kg_multiply_high(size_of(MANTISSA(a)) << 2, size_of(MANTISSA(b)) << 2);
    if (!product) {
        return 0;
    }
    return normal(product + 1, EXPONENT(a) + EXPONENT(b) + 28, MANTISSA(a) ^ MANTISSA(b));
}

kg_real kg_real_divide(kg_real a, kg_real b)
{
    if (!MANTISSA(a) || !MANTISSA(b)) {
        return 0;
    }
    uint32_t size = quotient(size_of(MANTISSA(a)), size_of(MANTISSA(b)), 32);
    return make(size + 1, EXPONENT(a) - EXPONENT(b) - 31, MANTISSA(a) ^ MANTISSA(b));
}

/* 16 bits of the root by trial, and 15 more by one step of Newton's. */
kg_real kg_real_sqrt(kg_real x)
{
    if (!kg_real_positive(x)) {
        return 0;
    }
    uint32_t shift = 2 - (EXPONENT(x) & 1), square = MANTISSA(x) << shift, root = 0;
    for (uint32_t bit = 1u << 15; bit; bit >>= 1) {
        if (kg_multiply16(root + bit, root + bit) <= square) {
            root += bit;
        }
    }
    uint32_t rest = quotient(square - root * root, 2 * root, 16);
    return make((root << 15) + rest, (uint32_t)((int32_t)(EXPONENT(x) - shift) >> 1) - 15, 0);
}

kg_real kg_real_exp(kg_real x)
{
    /* (2^f - 1) / f as a polynomial, highest power first, Q0.32. */
    static const uint32_t terms[] = {
        89043u, 627479u, 5750554u, 41301092u, 238389752u, 1031764902u, 2977044473u,
    };
    kg_real power = kg_real_multiply(x, LOG2_E);
    uint64_t fixed = (uint64_t)kg_real_round(KG_REAL(power, EXPONENT(power) + 32)); /* Q31.32 */
    uint32_t sum = 0;
    for (uint32_t i = 0; i < sizeof terms / sizeof *terms; i++) {
        sum = kg_multiply_high(sum + kg_load(terms + i), (uint32_t)fixed);
    }
    return make(1u << 31 | sum >> 1, (uint32_t)(fixed >> 32) - 31, 0);
}

/* Each squaring of the mantissa gives one bit of its logarithm to base 2. */
kg_real kg_real_log(kg_real x)
{
    if (!kg_real_positive(x)) {
        return 0;
    }
    uint32_t mantissa = MANTISSA(x) << 2, fraction = 0; /* Q1.31 and Q0.32 */
    for (uint32_t bit = 1u << 31; bit; bit >>= 1) {
        mantissa = kg_multiply_high(mantissa, mantissa);
        if (mantissa >> 31) {
            fraction |= bit;
        } else {
            mantissa <<= 1;
        }
    }
    uint64_t fixed = (uint64_t)(EXPONENT(x) + 29) << 32 | fraction;
    return kg_real_multiply(kg_real_of((kg_value)fixed, -32), LN_2);
}
