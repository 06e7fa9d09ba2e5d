/* 2^(x / 2^20) in integers: a quartic for the fraction, and a shift for the whole part. */
#include "kg_math.h"

kg_value kg_exp2(int32_t x)
{
    const int32_t top = (62 << 20) - 1;
    uint32_t held = (uint32_t)(x < 0 ? 0 : x > top ? top : x);
    uint32_t whole = held >> 20, fraction = held << 12; /* Q0.32 */
    uint32_t sum = 58221383u;                           /* 2^f - 1 as a quartic in f, Q0.32 */
    sum = 223477498u + kg_multiply_high(sum, fraction);
    sum = 1036718105u + kg_multiply_high(sum, fraction);
    sum = 2976550303u + kg_multiply_high(sum, fraction);
    return kg_scaled((1u << 30) + (kg_multiply_high(sum, fraction) >> 2), whole);
}
