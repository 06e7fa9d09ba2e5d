/* Private to the runtime: integer arithmetic that the ESP8266's lx106 can do without libgcc.
 * codegen/integers.py computes the same bits. The runtime assumes two's complement, and that >> on
 * a negative number keeps its sign. */
#ifndef KG_MATH_H
#define KG_MATH_H

#include "kg_engine.h"

#if defined(__XTENSA__) && defined(__GNUC__) && !defined(KG_PORTABLE)
#define KG_XTENSA_ASSEMBLY
#endif

KG_INLINE uint32_t kg_leading_zeros(uint32_t x) /* 32 for x = 0 */
{
    uint32_t count = 0;
#ifdef KG_XTENSA_ASSEMBLY
    __asm__("nsau %0, %1" : "=r"(count) : "r"(x));
#else
    while (count < 32 && !(x << count >> 31)) {
        count++;
    }
#endif
    return count;
}

/* The product of the low halves, unsigned. GCC would spend two instructions on masks. */
KG_INLINE uint32_t kg_multiply16(uint32_t a, uint32_t b)
{
#ifdef KG_XTENSA_ASSEMBLY
    uint32_t product;
    __asm__("mul16u %0, %1, %2" : "=r"(product) : "r"(a), "r"(b));
    return product;
#else
    return (a & 0xFFFFu) * (b & 0xFFFFu);
#endif
}

/* The square of the low half, signed: at most 2^30. */
KG_INLINE uint32_t kg_square16(uint32_t x)
{
#ifdef KG_XTENSA_ASSEMBLY
    uint32_t square;
    __asm__("mul16s %0, %1, %1" : "=r"(square) : "r"(x));
    return square;
#else
    int32_t half = (int32_t)(x << 16) >> 16;
    return (uint32_t)(half * half);
#endif
}

/* floor(a * b / 2^32), exactly. Neither partial sum can pass 2^32. */
KG_INLINE uint32_t kg_multiply_high(uint32_t a, uint32_t b)
{
    uint32_t a_high = a >> 16, b_high = b >> 16;
    uint32_t first = kg_multiply16(a_high, b) + (kg_multiply16(a, b) >> 16);
    uint32_t second = kg_multiply16(a, b_high) + (first & 0xFFFFu);
    return a_high * b_high + (first >> 16) + (second >> 16);
}

/* Clamps a value between two signed limits, given as the words that hold them. */
KG_INLINE int32_t kg_held(int32_t value, uint32_t low, uint32_t high)
{
    return value < (int32_t)low ? (int32_t)low : value > (int32_t)high ? (int32_t)high : value;
}

/* A Q1.30 mantissa times 2^power, rounded down, for a power under 62. */
KG_INLINE kg_value kg_scaled(uint32_t mantissa, uint32_t power)
{
    if (power <= 30) {
        return mantissa >> (30 - power);
    }
    /* In halves, because a 64-bit shift by a variable may call libgcc. */
    return (kg_value)((uint64_t)(mantissa >> (62 - power)) << 32 | mantissa << (power - 30));
}

/* 2^(x / 2^20), rounded down, with a relative error under 5e-6.
 * The exponent is held between 0 and just under 62. */
kg_value kg_exp2(int32_t x);

#endif
