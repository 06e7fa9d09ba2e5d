/* Evaluates one high-precision ("wide") leaf of a regressor's k-d tree. The mean and the deviation
 * are each  constant + a Chebyshev series in the inputs + sum of weight * k(|x - point|^2),
 * with values of 30 bits and weights of 32. The `_direct` functions read memory-mapped words, and
 * the `_any` ones go through the reader, into `copy`.
 * Arithmetic is unsigned wherever a nonsensical blob could overflow it.
 * codegen/layered/reference.py computes the same bits. */
#include "kg_layered_layout.h"

#define ONE (1u << 30) /* Q1.30 */
#define COARSE 12

/* A sum of up to 16,382 products of 30 bits. `fine` holds it modulo 2^32, and `coarse` the sum of
 * the products >> COARSE. That takes one instruction more than a plain sum, and three fewer than
 * carrying. */
typedef struct {
    uint32_t fine, coarse;
} long_sum;

typedef struct {
    long_sum mean, std;
} long_sums;

/* Terms are products of Chebyshev polynomials, in depth-first order. For each number of factors,
 * this keeps the latest product, and the same with its last factor one degree lower. */
typedef struct {
    uint32_t value, before;
} partial;

/* a * b / 2^32, signed, and less than 3 too low. */
KG_INLINE uint32_t times(uint32_t a, uint32_t b)
{
    int32_t a_high = (int32_t)a >> 16, b_high = (int32_t)b >> 16;
    int32_t a_low = (int32_t)(a & 0xFFFFu), b_low = (int32_t)(b & 0xFFFFu);
    return (uint32_t)(a_high * b_high + (a_high * b_low >> 16) + (a_low * b_high >> 16));
}

KG_INLINE void add(long_sum *sum, uint32_t weight, uint32_t value)
{
    uint32_t product = times(weight, value);
    sum->fine += product;
    sum->coarse += (uint32_t)((int32_t)product >> COARSE);
}

/* Each term is one product away from an earlier one, by Chebyshev's T(k + 1) = 2 x T(k) - T(k - 1).
 * `x` is Q0.31, and a value is Q1.30. */
KG_INLINE void sum_trend(int direct, kg_reader *reader, position at, position end,
                         const uint32_t *x, int with_std, long_sums *result)
{
    partial partials[KG_MAX_FACTORS + 1];
    uint32_t copy[KG_TREND_WORDS];
    long_sum mean = {0, 0}, std = {0, 0};
    for (uint32_t i = 0, one = ONE; i <= KG_MAX_FACTORS; i++) {
        KG_OPAQUE(one);
        partials[i].value = partials[i].before = one;
    }
    for (; at != end; at += WORDS(KG_TREND_WORDS)) {
        const uint32_t *term = RUN(at, KG_TREND_WORDS);
        uint32_t step = kg_load(term + KG_TREND_STEP), from, value;
        partial *above = partials + KG_STEP_DEPTH(step);
        if (KG_STEP_RAISES(step)) {
            from = above[1].value;
            value = 4 * times(from, x[KG_STEP_INPUT(step)]) - above[1].before;
        } else {
            from = above->value;
            value = 2 * times(from, x[KG_STEP_INPUT(step)]);
        }
        above[1].before = from;
        above[1].value = value;
        add(&mean, kg_load(term + KG_TREND_MEAN), value);
        if (with_std) {
            add(&std, kg_load(term + KG_TREND_STD), value);
        }
    }
    result->mean.fine = mean.fine;
    result->mean.coarse = mean.coarse;
    result->std.fine = std.fine;
    result->std.coarse = std.coarse;
}

/* The kernel, Q1.30, from its table. The leading zeros of the squared distance pick a row and the
 * next four bits a segment, whose four words are a cubic. */
KG_INLINE uint32_t cubic_at(int direct, kg_reader *reader, position row_before, uint32_t distance2,
                            uint32_t *copy)
{
    uint32_t zeros = kg_leading_zeros(distance2), normal = distance2 << (zeros & 31);
    uint32_t segment = zeros * KG_TABLE_COLUMNS + (normal >> 27), fraction = normal << 5 >> 1;
    const uint32_t *c = RUN(row_before + WORDS(KG_SEGMENT_WORDS * segment), KG_SEGMENT_WORDS);
    uint32_t value = kg_load(c + 2) + (uint32_t)((int32_t)(kg_load(c + 3) * (fraction >> 16)) >> 11);
    return kg_load(c) + times(kg_load(c + 1) + times(value, fraction), fraction);
}

/* Adds weight * k(least + |query - point|^2) for each term. The query's length is even. */
KG_INLINE void sum_kernel(int direct, kg_reader *reader, position at, position end,
                          position row_before, const uint32_t *query, const uint32_t *last,
                          uint32_t least, int with_std, long_sums *result)
{
    uint32_t copy[KG_FIELD_MAX_INPUTS / 2 + 2 + KG_SEGMENT_WORDS];
    uint32_t stride = (uint32_t)(last - query) / 2 + 2;
    long_sum mean = {result->mean.fine, result->mean.coarse};
    while (at != end) {
        const uint32_t *word = RUN(at, stride), *q = query;
        uint32_t distance2 = least;
        do {
            uint32_t pair = kg_load(word++);
            distance2 += kg_square16(q[0] - pair) + kg_square16(q[1] - (pair >> 16));
        } while ((q += 2) != last);
        if (distance2 < least) { /* Only nonsense wraps round, and it must stay within the rows. */
            distance2 = least;
        }
        uint32_t value = cubic_at(direct, reader, row_before, distance2, copy + stride);
        add(&mean, kg_load(word), value);
        if (with_std) {
            add(&result->std, kg_load(word + 1), value);
        }
        at = direct ? (position)(word + 2) : at + stride;
    }
    result->mean.fine = mean.fine;
    result->mean.coarse = mean.coarse;
}

/* Each loop is a function of its own, so that it has all the registers. */
KG_NOINLINE void trend_direct(position at, position end, const uint32_t *x, int with_std,
                              long_sums *result)
{
    if (with_std) {
        sum_trend(1, 0, at, end, x, 1, result);
    } else {
        sum_trend(1, 0, at, end, x, 0, result);
    }
}

KG_NOINLINE void kernel_direct(position at, position end, position row_before,
                               const uint32_t *query, const uint32_t *last, uint32_t least,
                               int with_std, long_sums *result)
{
    if (with_std) {
        sum_kernel(1, 0, at, end, row_before, query, last, least, 1, result);
    } else {
        sum_kernel(1, 0, at, end, row_before, query, last, least, 0, result);
    }
}

KG_COLD KG_NOINLINE void trend_any(kg_reader *reader, uint32_t at, uint32_t end, const uint32_t *x,
                                   long_sums *result)
{
    sum_trend(0, reader, at, end, x, 1, result);
}

KG_COLD KG_NOINLINE void kernel_any(kg_reader *reader, uint32_t at, uint32_t end,
                                    uint32_t row_before, const uint32_t *query,
                                    const uint32_t *last, uint32_t least, long_sums *result)
{
    sum_kernel(0, reader, at, end, row_before, query, last, least, 1, result);
}

/* (constant + sum) >> shift, within the leaf's limits. */
KG_NOINLINE uint32_t finish(const long_sum *sum, const uint32_t *words, uint32_t shift)
{
    uint64_t rough = (uint64_t)(int64_t)(int32_t)sum->coarse << COARSE;
    uint64_t total = long_at(words) + rough + (uint32_t)(sum->fine - (uint32_t)rough);
    /* In halves, because a 64-bit shift by a variable may call libgcc. */
    int32_t high = (int32_t)(total >> 32);
    int32_t value = (int32_t)((uint32_t)total >> shift | (uint32_t)high << 1 << (31 - shift));
    if (high >> shift != value >> 31) {
        value = high < 0 ? -0x7FFFFFFF - 1 : 0x7FFFFFFF;
    }
    return (uint32_t)kg_held(value, kg_load(words + 2), kg_load(words + 3));
}

/* Adds a leaf to `total`. The query is scaled to [-1, 1) for the series, then for the kernel. */
void kg_wide_add(kg_reader *reader, uint32_t node, uint32_t table, uint32_t *query, uint32_t inputs,
                 int with_std, sums *total)
{
    uint32_t copy[KG_WIDE_WORDS], pair[KG_FRAME_WORDS], pairs = (inputs + 1) / 2;
    const uint32_t *leaf = kg_words(reader, node, KG_WIDE_WORDS, copy);
    uint32_t head = kg_load(leaf + KG_WIDE_HEAD), scales = kg_load(leaf + KG_WIDE_SCALES);
    uint32_t frame = node + KG_WIDE_WORDS, trend = frame + KG_FRAME_WORDS * inputs;
    uint32_t kernel = trend + KG_TREND_WORDS * KG_WIDE_TREND_TERMS(head);
    uint32_t end = kernel + (pairs + 2) * KG_WIDE_KERNEL_TERMS(head);
    uint32_t row_words = KG_TABLE_COLUMNS * KG_SEGMENT_WORDS;
    uint32_t row_before = table + row_words * (KG_WIDE_ROW(scales) - 1);
    const uint32_t *words = reader->source->words;
    long_sums result;
    if (!kg_require(reader, end <= reader->end)) {
        return;
    }
    int direct = reader->mapped != 0;

    for (uint32_t i = 0, at = frame + KG_FRAME_STRETCH; i < inputs; i++, at += KG_FRAME_WORDS) {
        query[i] = query[i] * (direct ? kg_load(words + at) : kg_word(reader, at)) + (1u << 31);
    }
    if (direct) {
        trend_direct((position)(words + trend), (position)(words + kernel), query, with_std, &result);
    } else {
        trend_any(reader, trend, kernel, query, &result);
    }

    if (end != kernel && inputs) {
        uint32_t least = 1u << (32 - KG_WIDE_WINDOW(scales)), *last = query + 2 * pairs;
        for (uint32_t i = 0; i < inputs; i++, frame += KG_FRAME_WORDS) {
            const uint32_t *scale = kg_words(reader, frame, KG_FRAME_WORDS, pair);
            query[i] = kg_multiply_high(query[i] - (1u << 31), kg_load(scale + KG_FRAME_SHRINK));
        }
        query[inputs] = 0;
        if (direct && row_before + row_words * (KG_WIDE_WINDOW(scales) + 1) <= reader->end) {
            position row = (position)(words + (row_before + row_words)) - 4 * row_words;
            kernel_direct((position)(words + kernel), (position)(words + end), row, query, last,
                          least, with_std, &result);
        } else {
            kernel_any(reader, kernel, end, row_before, query, last, least, &result);
        }
    }
    total->mean += finish(&result.mean, leaf + KG_WIDE_MEAN, KG_WIDE_MEAN_SHIFT(scales));
    if (with_std) {
        total->std += finish(&result.std, leaf + KG_WIDE_STD, KG_WIDE_STD_SHIFT(scales));
    }
}
