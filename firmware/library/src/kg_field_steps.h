/* Private to the runtime: the steps of a query in a regressor's k-d tree. They scale an input to
 * the grid, descend to a leaf, look up the kernel, and add a weighted term.
 *
 * Each is compiled twice. If `direct`, it reads memory whose range the caller has checked, and a
 * position is an address. If not, it goes through the reader, and a position is an index. */
#ifndef KG_FIELD_STEPS_H
#define KG_FIELD_STEPS_H

#include "kg_field_layout.h"
#include "kg_math.h"

typedef uintptr_t position;

typedef struct {
    uint32_t mean, std;
} sums;

#define WORDS(count) ((position)(count) * (direct ? 4 : 1))
#define ADDRESS(at) ((const uint32_t *)(at))
#define WORD(at, offset) \
    (direct ? kg_load(ADDRESS((at) + WORDS(offset))) : kg_word(reader, (uint32_t)(at) + (offset)))
#define RUN(at, count) (direct ? ADDRESS(at) : kg_words(reader, (uint32_t)(at), count, copy))

/* An input that is not between origin and origin + span: a periodic one may wrap into range,
 * and anything else stops at the nearer edge. Returns its offset, with the flag above it. */
uint64_t kg_field_bring_inside(const uint32_t *input, kg_value x);

/* An input in grid steps: (x - origin) * multiplier / 2^32. May add KG_OUTSIDE to the status. */
KG_INLINE uint32_t place(int direct, kg_reader *reader, position at, const kg_value *x, int *status,
                         uint32_t *copy)
{
    const uint32_t *input = RUN(at, KG_INPUT_PERIOD);
    uint64_t offset = (uint64_t)*x - long_at(input + KG_INPUT_ORIGIN);
    if (offset > kg_load(input + KG_INPUT_SPAN)) {
        offset = kg_field_bring_inside(RUN(at, KG_INPUT_DECIMALS), *x);
        *status |= (int)(offset >> 32);
    }
    return kg_multiply_high((uint32_t)offset, kg_load(input + KG_INPUT_MULTIPLIER));
}

/* Follows the splits from a `node` that lies after `from`, and gives the node where they end, with
 * its first word in `head`. That is 0 if a step does not go forward, or passes the limit. The query
 * stays relative to the low corner of its cell, so leaves need no origin. */
KG_INLINE position route(int direct, kg_reader *reader, position from, position node,
                         position limit, uint32_t inputs, uint32_t *query, uint32_t *head)
{
    while (node > from && node < limit) {
        uint32_t *coordinate;
        for (;;) {
            *head = WORD(node, KG_SPLIT_HEAD);
            if (KG_HEAD_TAG(*head) >= inputs) {
                return node;
            }
            coordinate = query + KG_HEAD_TAG(*head);
            if (*coordinate >= KG_HEAD_VALUE(*head)) {
                break;
            }
            node += WORDS(KG_SPLIT_WORDS);
            if (node >= limit) {
                return *head = 0;
            }
        }
        *coordinate -= KG_HEAD_VALUE(*head);
        from = node;
        node += WORDS(WORD(node, KG_SPLIT_RIGHT));
    }
    return *head = 0;
}

/* The kernel, Q0.16, at a squared distance in leaf units. The leading zeros pick a row, the next
 * four bits a segment, and the sixteen after them interpolate: an entry is value << 16 | fall.
 * The leading one stays in the column, so `row_before` lies one row ahead of the leaf's first,
 * and a distance of 0 reads the entry of a distance of 1. */
KG_INLINE uint32_t kernel_at(int direct, kg_reader *reader, position row_before,
                             uint32_t distance2)
{
    uint32_t zeros = kg_leading_zeros(distance2);
    uint32_t normal = distance2 << (zeros & 31);
    uint32_t entry = WORD(row_before, zeros * KG_TABLE_COLUMNS + (normal >> 27));
    return (entry - kg_multiply16(entry, normal >> 11)) >> 16;
}

/* A weights word holds the mean's weight above the deviation's, both signed, so a product fits
 * 32 signed bits. Leaves of three or more inputs have more terms, and give up four bits for room. */
KG_INLINE sums accumulate(sums total, uint32_t weights, uint32_t kernel, uint32_t inputs,
                          int with_std)
{
    uint32_t spare = inputs > 2 ? 4 : 0;
    total.mean += (uint32_t)(((int32_t)weights >> 16) * (int32_t)kernel >> spare);
    if (with_std) {
        total.std += (uint32_t)(((int32_t)(weights << 16) >> 16) * (int32_t)kernel >> spare);
    }
    return total;
}

/* Where the tree at `at` ends, or 0 unless it is whole before `end`. It lies in preorder with no
 * gaps, so after each terminal node must come the right child of the latest split that lacks one.
 * `words_of` gives a terminal node's size from its head and the last two arguments, or 0. */
KG_INLINE uint32_t kg_tree_end(kg_reader *reader, uint32_t at, uint32_t end, uint32_t inputs,
                               uint32_t (*words_of)(kg_reader *, uint32_t, uint32_t, uint32_t,
                                                    uint32_t),
                               uint32_t shape, uint32_t table_words)
{
    uint32_t awaited[KG_FIELD_MAX_DEPTH], depth = 0; /* where right children must lie */
    while (at < end) {
        uint32_t head = kg_word(reader, at);
        if (KG_HEAD_TAG(head) < inputs) {
            if (depth == KG_FIELD_MAX_DEPTH || end - at < KG_SPLIT_WORDS) {
                return 0;
            }
            awaited[depth++] = at + kg_word(reader, at + KG_SPLIT_RIGHT);
            at += KG_SPLIT_WORDS;
            continue;
        }
        uint32_t words = words_of(reader, at, head, shape, table_words);
        at += words;
        if (!words || (depth && awaited[depth - 1] != at)) {
            return 0;
        }
        if (!depth--) {
            return at;
        }
    }
    return 0;
}

#endif
