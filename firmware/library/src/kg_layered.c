/* Predicts a regressor's mean and deviation as a sum of k-d trees ("layers"). In each, categorical
 * inputs pick a tree and numeric ones a leaf, which adds to the mean and to the log deviation. A
 * "compact" leaf is a constant plus 16-bit kernel terms; a "wide" one (kg_wide.c) has 32-bit
 * weights and a polynomial trend too. codegen/layered/reference.py computes the same bits. */
#include "kg_layered_layout.h"

/* A trend's term names an input in 5 bits, so the query has room for any that it could name. */
#define QUERY_WORDS 32u

KG_NOINLINE uint32_t horner(uint32_t sum, uint32_t coefficient, uint32_t fraction) /* Q0.32 */
{
    return kg_multiply_high(sum + coefficient, fraction);
}

/* 2^(x / 2^20), to a relative error under 1e-8 before it is rounded down: 2^f - 1 as a sextic. */
KG_NOINLINE kg_value fine_exp2(int32_t x)
{
    uint32_t held = (uint32_t)kg_held(x, 0, (62u << 20) - 1), fraction = held << 12;
    uint32_t sum = horner(0, 928268u, fraction);
    sum = horner(sum, 5354899u, fraction);
    sum = horner(sum, 41555749u, fraction);
    sum = horner(sum, 238307465u, fraction);
    sum = horner(sum, 1031777011u, fraction);
    sum = horner(sum, 2977043887u, fraction);
    return kg_scaled((1u << 30) + (sum >> 2), held >> 20);
}

/* Adds a compact leaf to `total`. Its two constants are the weights of a term that is always 1. */
KG_INLINE void add_compact(int direct, kg_reader *reader, position node, uint32_t head,
                           position row_before, uint32_t *query, uint32_t inputs, sums *total)
{
    uint32_t stride = kg_field_term_words(inputs, 1);
    uint32_t shift = KG_LEAF_GRID_SHIFT(head), x = query[0] >> shift, y = query[1] >> shift;
    position at = node + WORDS(KG_COMPACT_WORDS), end = at + WORDS(KG_LEAF_TERMS(head) * stride);
    sums sum = {0, 0};
    sum = accumulate(sum, WORD(node, 1), 1u << 16, 3, 1);
    for (; direct && at != end; at += WORDS(2)) {
        uint32_t point = WORD(at, 0);
        uint32_t distance2 = kg_square16(x - point) + kg_square16(y - (point >> 16));
        sum = accumulate(sum, WORD(at, 1), kernel_at(1, 0, row_before, distance2), 3, 1);
    }
    for (; !direct && at != end; at += stride) {
        uint32_t distance2 = 0, pair = 0;
        /* Both halves of a lone input's word, as the direct loop reads it. */
        for (uint32_t i = 0; i < inputs + (inputs == 1); i++) {
            pair = i & 1 ? pair >> 16 : WORD(at, i / 2);
            distance2 += kg_square16((query[i] >> shift) - pair);
        }
        sum = accumulate(sum, WORD(at, stride - 1), kernel_at(0, reader, row_before, distance2), 3, 1);
    }
    total->mean += (uint32_t)((int32_t)sum.mean >> KG_LEAF_MEAN_SHIFT(head));
    total->std += (uint32_t)((int32_t)sum.std >> KG_LEAF_STD_SHIFT(head));
}

/* The same from mapped memory, for one or two inputs. */
KG_NOINLINE void compact_direct(position node, uint32_t head, position row_before, uint32_t *query,
                                sums *total)
{
    add_compact(1, 0, node, head, row_before, query, 2, total);
}

KG_NOINLINE void compact(kg_reader *reader, uint32_t node, uint32_t head, uint32_t table,
                         uint32_t *query, uint32_t inputs, sums *total)
{
    uint32_t row = table + KG_LEAF_ROW(head) * KG_TABLE_COLUMNS;
    const uint32_t *words = reader->source->words;
    if (inputs - 1 < 2 && node + KG_COMPACT_WORDS + 2 * KG_LEAF_TERMS(head) <= reader->mapped &&
        row + KG_TABLE_WINDOW * KG_TABLE_COLUMNS <= reader->mapped) {
        position row_before = (position)(words + row) - 4 * KG_TABLE_COLUMNS;
        compact_direct((position)(words + node), head, row_before, query, total);
    } else {
        add_compact(0, reader, node, head, row - KG_TABLE_COLUMNS, query, inputs, total);
    }
}

/* The index of the query's leaf in the tree at `node`, with its first word in `head`. */
KG_NOINLINE uint32_t descend(kg_reader *reader, uint32_t node, uint32_t inputs, uint32_t *query,
                             uint32_t *head)
{
    uint32_t found;
    if (reader->mapped) {
        const uint32_t *words = reader->source->words;
        position start = (position)words, limit = (position)(words + reader->mapped);
        position at = route(1, 0, start, start + 4 * (position)node, limit, inputs, query, &found);
        node = (uint32_t)((at - start) / 4);
    } else {
        node = (uint32_t)route(0, reader, 0, node, reader->end, inputs, query, &found);
    }
    *head = found;
    return node;
}

/* The numeric inputs as grid steps; returns how many there are. A category has no multiplier. */
KG_NOINLINE uint32_t place_all(kg_reader *reader, const kg_value *values, uint32_t count,
                               uint32_t *steps, int *status)
{
    uint32_t copy[KG_INPUT_WORDS], *step = steps, at = KG_BODY + KG_FIELD_HEADER_WORDS;
    for (const kg_value *end = values + count; values != end; values++, at += KG_INPUT_WORDS) {
        const uint32_t *input = reader->mapped ? reader->source->words + at
                                               : kg_words(reader, at, KG_INPUT_WORDS, copy);
        if (kg_load(input + KG_INPUT_MULTIPLIER)) {
            *step++ = place(1, 0, (position)input, values, status, 0);
        } else if ((uint64_t)*values > kg_load(input + KG_INPUT_SPAN)) {
            *status |= KG_OUTSIDE;
        }
    }
    return (uint32_t)(step - steps);
}

/* The levels of the inputs with a bit in `categories`, as the digits of a mixed-radix number. */
KG_NOINLINE uint32_t tree_number(kg_reader *reader, const kg_value *values, uint32_t categories)
{
    uint32_t number = 0, at = KG_BODY + KG_FIELD_HEADER_WORDS + KG_INPUT_SPAN;
    for (; categories; categories >>= 1, values++, at += KG_INPUT_WORDS) {
        if (categories & 1) {
            uint32_t last = kg_word(reader, at);
            number = number * (last + 1) + ((uint64_t)*values <= last ? (uint32_t)*values : 0);
        }
    }
    return number;
}

/* Sums each layer's leaf, clips the sums, undoes their logarithms, and then extrapolates. */
static int predict(const kg_model *model, const kg_value *values, kg_value *mean, kg_value *std)
{
    kg_reader reader;
    uint32_t count = KG_EXTENT_INPUTS(kg_extent(model));
    uint32_t copy[KG_LAYER_WORDS], limit_copy[KG_LIMIT_WORDS];
    uint32_t steps[KG_FIELD_MAX_INPUTS], query[QUERY_WORDS];
    sums total;
    int status = KG_OK;

    kg_begin(&reader, model);
    uint32_t inputs = place_all(&reader, values, count, steps, &status);
    uint32_t shape = kg_word(&reader, KG_BODY + KG_FIELD_SHAPE);
    uint32_t block = KG_BODY + kg_field_output_offset(count, 1);
    if (shape & KG_SHAPE_POSTPROCESS) {
        kg_layered_logarithms(&reader, block, steps, inputs);
    }
    uint32_t limits = KG_BODY + kg_bounded(&reader, KG_BODY + KG_FIELD_TREE, 0, reader.end);
    const uint32_t *limit = kg_words(&reader, limits, KG_LIMIT_WORDS, limit_copy);
    uint32_t layer = limits + KG_LIMIT_WORDS, length;
    total.mean = kg_load(limit + KG_MEAN_START);
    total.std = kg_load(limit + KG_STD_START);
    for (uint32_t left = KG_MAX_LAYERS; layer < reader.end; layer += length, left--) {
        const uint32_t *words = kg_words(&reader, layer, KG_LAYER_WORDS, copy);
        uint32_t categories = kg_load(words + KG_LAYER_CATEGORIES), head;
        uint32_t trees = kg_load(words + KG_LAYER_TREES);
        length = kg_load(words + KG_LAYER_LENGTH);
        if (!kg_require(&reader, left && length - 1 < reader.end && trees < length &&
                                     !(categories >> count))) {
            break;
        }
        uint32_t number = categories ? tree_number(&reader, values, categories) : 0;
        uint32_t directory = layer + KG_LAYER_WORDS, table = directory + trees;
        uint32_t root = kg_word(&reader, directory + (number < trees ? number : 0));
        if (!root || !kg_require(&reader, root < length)) {
            continue;
        }
        query[0] = query[1] = 0;
        for (uint32_t i = 0; i < inputs; i++) {
            query[i] = kg_load(steps + i);
        }
        uint32_t node = descend(&reader, layer + root, inputs, query, &head);
        if (KG_HEAD_TAG(head) == KG_TAG_COMPACT) {
            compact(&reader, node, head, table, query, inputs, &total);
        } else if (KG_HEAD_TAG(head) == KG_TAG_WIDE) {
            for (uint32_t i = inputs, zero = 0; i < QUERY_WORDS; i++) {
                KG_OPAQUE(zero);
                query[i] = zero;
            }
            kg_wide_add(&reader, node, table, query, inputs, std != 0, &total);
        } else if (KG_HEAD_TAG(head) == KG_TAG_ELSEWHERE) {
            *mean = KG_HEAD_VALUE(head);
            return kg_end(&reader, status | KG_ELSEWHERE);
        } else {
            kg_require(&reader, KG_HEAD_TAG(head) == KG_TAG_EMPTY);
        }
    }

    int32_t value =
        kg_held((int32_t)total.mean, kg_load(limit + KG_MEAN_LOW), kg_load(limit + KG_MEAN_HIGH));
    if (KG_SHAPE_LOG(shape) & 1) {
        *mean = fine_exp2(value);
    } else {
        uint64_t base = kg_long(&reader, KG_BODY + kg_field_output_offset(count, 0));
        *mean = (kg_value)(base + (uint64_t)value);
    }
    if (std) {
        *std = kg_exp2(
            kg_held((int32_t)total.std, kg_load(limit + KG_STD_LOW), kg_load(limit + KG_STD_HIGH)));
    }
    if (shape & KG_SHAPE_POSTPROCESS) {
        status = kg_layered_postprocess(&reader, block, values, count, status, mean, std);
    }
    return kg_end(&reader, status);
}

const kg_engine kg_layered_engine = {6, kg_layered_check, kg_field_call, predict};
