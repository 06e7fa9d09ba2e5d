/* The 95 % interval about a regressor's mean: mean +- 1.96 std, unless the target is skewed.
 * Such a model has a table of the interval's ends just before its tree, with an entry for each
 * quarter of an octave of std / mean, from 2^-8 to 2^4. All else there comes in rows of 16 words,
 * so the remainder tells whether the table is present.
 * codegen/regressor/interval.py computes the same bits. */
#include "kg_field_layout.h"
#include "kg_math.h"

#define TABLE_WORDS 49u
#define NORMAL 526123826u /* 1.959964, Q4.28 */

KG_NOINLINE uint64_t times(uint64_t value, uint32_t fraction) /* value * fraction / 2^32 */
{
    uint32_t high = (uint32_t)(value >> 32);
    return ((uint64_t)kg_multiply_high(high, fraction) << 32 | high * fraction) +
           kg_multiply_high((uint32_t)value, fraction);
}

/* log2 in Q6.14: the leading bit's place, and a parabola through the bits after it. */
KG_NOINLINE int32_t log2_of(uint64_t value)
{
    uint32_t high = (uint32_t)(value >> 32), low = (uint32_t)value | 1;
    uint32_t zeros = kg_leading_zeros(high ? high : low);
    uint32_t normal = high ? high << zeros | low >> 1 >> (31 - zeros) : low << zeros;
    uint32_t whole = (high ? 63 : 31) - zeros, fraction = normal >> 17 & 0x3FFFu;
    return (int32_t)((whole << 14) + fraction + (fraction * (0x4000u - fraction) * 11 >> 19));
}

/* Interpolates the low halves of two entries at share / 4096, as a fraction of 2^32. */
KG_INLINE uint32_t between(uint32_t first, uint32_t second, uint32_t share)
{
    return (kg_multiply16(first, 4096 - share) + kg_multiply16(second, share)) << 4;
}

int kg_field_interval(const kg_model *model, kg_value mean, kg_value std, kg_value *low,
                      kg_value *high)
{
    kg_reader reader;
    uint32_t header = kg_field_output_offset(kg_field_inputs(model), kg_field_outputs(model));
    uint64_t middle = (uint64_t)mean, spread = (uint64_t)std, below, above;
    if (!kg_field_inputs(model)) {
        return KG_ERROR_ENGINE;
    }
    kg_begin(&reader, model);
    uint32_t tree = kg_word(&reader, KG_BODY + KG_FIELD_TREE);
    if ((tree - header) % KG_TABLE_COLUMNS != TABLE_WORDS % KG_TABLE_COLUMNS) {
        below = above = times(spread << 4, NORMAL);
    } else {
        middle = mean < 0 ? 0 : middle;
        spread = std < 0 ? 0 : spread;
        /* An entry's high half is the distance down in means, Q1.15; its low half, the distance up
         * in deviations, Q4.12. Entries lie 4096 apart in the logarithm. */
        int32_t octaves = log2_of(spread) - log2_of(middle) + (8 << 14);
        uint32_t place = (uint32_t)kg_held(octaves, 0, (12 << 14) - 1), share = place & 4095;
        uint32_t at = KG_BODY + tree - TABLE_WORDS + (place >> 12);
        uint32_t first = kg_word(&reader, at), second = kg_word(&reader, at + 1);
        uint64_t base = spread > middle >> 8 ? middle : spread << 8;
        below = times(base << 1, between(first >> 16, second >> 16, share));
        above = times(spread << 4, between(first, second, share));
    }
    kg_value from = (kg_value)(middle - below), to = (kg_value)(middle + above);
    if (kg_word(&reader, KG_BODY + KG_FIELD_SHAPE) & KG_SHAPE_POSTPROCESS) {
        from = kg_field_limited(&reader, KG_BODY + header, from);
        to = kg_field_limited(&reader, KG_BODY + header, to);
    }
    if (!reader.failed) {
        *low = from;
        *high = to;
    }
    return kg_end(&reader, KG_OK);
}
