/* The steps around a regressor's k-d trees. Before them, it takes logarithms of skewed inputs.
 * After them, it extrapolates beyond the training range, widens the deviation near training
 * outliers ("doubted" rows), and clips the mean to the target's limits.
 * codegen/layered/postprocess.py computes the same bits. */
#include "kg_filter_real.h"
#include "kg_layered_layout.h"

/* log2(x) in Q5.27, within 0.0002 for x >= 1: the leading bit's place, and a quartic in the rest. */
KG_INLINE uint32_t log2_of(uint32_t x)
{
    uint32_t zeros = kg_leading_zeros(x) & 31, fraction = x << zeros << 1;
    uint32_t curve = 1016618759u - kg_multiply_high(fraction, 344885874u);
    curve = 1881195676u - kg_multiply_high(fraction, curve);
    curve = kg_multiply_high(kg_multiply_high(fraction, ~fraction), curve);
    return ((31 - zeros) << 27) + (fraction >> 5) + (curve >> 5);
}

void kg_layered_logarithms(kg_reader *reader, uint32_t block, uint32_t *steps, uint32_t inputs)
{
    uint32_t mask = kg_word(reader, block + KG_POST_LOGARITHMS), at = block + KG_POST_WORDS;
    for (; mask && inputs; mask >>= 1, inputs--, steps++, at += KG_AXIS_WORDS) {
        if (mask & 1) { /* steps = gain * max(log2(steps + offset) - start, 0) */
            uint32_t level = log2_of(*steps + kg_word(reader, at + KG_AXIS_OFFSET));
            uint32_t start = kg_word(reader, at + KG_AXIS_START);
            uint32_t rise = level > start ? level - start : 0;
            *steps = kg_multiply_high(rise, kg_word(reader, at + KG_AXIS_GAIN));
        }
    }
}

KG_INLINE kg_value larger(kg_value a, kg_value b)
{
    return a > b ? a : b;
}

KG_NOINLINE kg_real rate_at(kg_reader *reader, uint32_t index)
{
    return kg_real_clean(kg_long(reader, index));
}

/* Adds slope * gap to the mean, and (linear + quadratic * gap) * gap to the deviation, for each
 * input that lies beyond the domain. Returns KG_SATURATED if one lies beyond its reach too. */
KG_NOINLINE int extrapolate(kg_reader *reader, uint32_t block, const kg_value *values,
                            uint32_t count, kg_value *mean, kg_value *std)
{
    uint32_t mask = kg_word(reader, block + KG_POST_EXTRAPOLATES), rates = block + KG_POST_WORDS;
    uint32_t input = KG_BODY + KG_FIELD_HEADER_WORDS;
    kg_real shift = 0, growth = 0;
    int status = KG_OK;
    for (; count; count--, mask >>= 1, values++, input += KG_INPUT_WORDS, rates += KG_AXIS_WORDS) {
        uint32_t copy[KG_INPUT_WORDS];
        const uint32_t *words = kg_words(reader, input, KG_INPUT_WORDS, copy);
        uint64_t origin = long_at(words + KG_INPUT_ORIGIN), span = kg_load(words + KG_INPUT_SPAN);
        uint64_t offset = (uint64_t)*values - origin, reach = span << KG_REACH_BITS;
        if (offset <= span) {
            continue;
        }
        if (!(mask & 1)) { /* Such an input stops at the edge, unless it is periodic and wraps. */
            int stops = kg_load(words + KG_INPUT_MULTIPLIER) &&
                        kg_field_bring_inside(words, *values) >> 32;
            status |= stops ? KG_SATURATED : 0;
            continue;
        }
        int is_below = *values < (kg_value)origin;
        uint64_t distance = is_below ? 0u - offset : offset - span;
        if (distance > reach) {
            distance = reach;
            status |= KG_SATURATED;
        }
        uint32_t at = rates + (is_below ? KG_AXIS_BELOW : KG_AXIS_ABOVE);
        kg_real gap = kg_real_of((kg_value)distance, 0);
        kg_real rate = kg_real_multiply(rate_at(reader, at + KG_RATE_QUADRATIC), gap);
        rate = kg_real_add(rate_at(reader, at + KG_RATE_LINEAR), rate);
        growth = kg_real_add(growth, kg_real_multiply(rate, gap));
        shift = kg_real_add(shift, kg_real_multiply(rate_at(reader, at + KG_RATE_SLOPE), gap));
    }
    kg_value moved = (kg_value)((uint64_t)*mean + (uint64_t)kg_real_round(shift));
    kg_value wider = (kg_value)((uint64_t)*std + (uint64_t)kg_real_round(growth));
    /* A positive mean keeps an eighth of its value at the edge; the deviation stops at 4 means. */
    if (kg_word(reader, block + KG_POST_NEVER_NEGATIVE)) {
        moved = larger(moved, *mean >> 3);
        kg_value widest = larger(*std, (kg_value)((uint64_t)moved << 2));
        wider = wider < widest ? wider : widest;
    }
    *mean = moved;
    *std = wider;
    return status;
}

/* The greatest of `std` and the deviations of the doubted rows whose boxes hold the query. */
KG_NOINLINE kg_value near_doubted(kg_reader *reader, uint32_t box, uint32_t boxes,
                                  const kg_value *values, uint32_t count, kg_value std)
{
    for (; boxes; boxes--, box += KG_BOX_WORDS + KG_SIDE_WORDS * count) {
        uint32_t i = 0, copy[KG_SIDE_WORDS];
        for (; i < count; i++) {
            uint32_t at = box + KG_BOX_WORDS + KG_SIDE_WORDS * i;
            const uint32_t *side = kg_words(reader, at, KG_SIDE_WORDS, copy);
            if ((uint64_t)values[i] - long_at(side + KG_SIDE_LOW) > kg_load(side + KG_SIDE_WIDTH)) {
                break;
            }
        }
        if (i == count) {
            std = larger(std, (kg_value)kg_long(reader, box));
        }
    }
    return std;
}

int kg_layered_postprocess(kg_reader *reader, uint32_t block, const kg_value *values,
                           uint32_t count, int status, kg_value *mean, kg_value *std)
{
    kg_value unwanted = 0;
    if (status & KG_OUTSIDE) {
        status |= extrapolate(reader, block, values, count, mean, std ? std : &unwanted);
    }
    uint32_t boxes = std ? kg_bounded(reader, block + KG_POST_BOXES, 0, KG_MAX_BOXES) : 0;
    if (boxes) {
        uint32_t first = block + KG_POST_WORDS + KG_AXIS_WORDS * count;
        *std = near_doubted(reader, first, boxes, values, count, *std);
    }
    *mean = kg_field_limited(reader, block, *mean);
    return status;
}
