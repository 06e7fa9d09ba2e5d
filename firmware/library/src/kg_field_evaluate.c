/* Predicts a mean and a deviation from a k-d tree that approximates a GP (a "field"). The inputs
 * become steps on a grid, the tree leads to a leaf, and each output is that leaf's
 *     constant + sum of weight * k(|x - point|^2), clipped to the leaf's range.
 *
 * Sums are unsigned, so that even a nonsensical blob cannot overflow a signed integer. They may
 * wrap on the way; codegen chooses the weights' scale so that the total fits in 32 signed bits.
 * codegen/field/reference.py computes the same bits. */
#include "kg_field_steps.h"

/* `evaluate` is compiled twice. "Direct" is the fast path, for mapped memory, one output and up to
 * 3 inputs; "any" checks each read. An "extent" packs the numbers of inputs and outputs. */
#define MOST_DIRECT_INPUTS 3u

/* An outside input's offset, wrapped by its period; else the nearer edge's, with a flag above. */
KG_COLD KG_SHARED uint64_t kg_field_bring_inside(const uint32_t *input, kg_value x)
{
    kg_value origin = (kg_value)long_at(input + KG_INPUT_ORIGIN);
    uint64_t period = long_at(input + KG_INPUT_PERIOD);
    uint32_t span = kg_load(input + KG_INPUT_SPAN);
    uint64_t offset = (uint64_t)x - (uint64_t)origin;
    int below = x < origin;
    uint64_t gap = below ? 0 - offset : offset - span;
    if (gap <= period && 2 * gap + span > period) {
        offset = below ? offset + period : offset - period;
        if (offset <= span) {
            return offset;
        }
        below = !below;
    }
    return (uint64_t)KG_OUTSIDE << 32 | (below ? 0 : span);
}

/* Sums weight * kernel over a leaf's terms. A constant `inputs` keeps the query in registers. */
KG_INLINE sums sum_few(const uint32_t *term, const uint32_t *end, position table,
                       const uint32_t *query, uint32_t shift, uint32_t inputs, int with_std)
{
    uint32_t stride = kg_field_term_words(inputs, 1);
    uint32_t x = query[0] >> shift;
    uint32_t y = inputs > 1 ? query[1] >> shift : 0;
    uint32_t z = inputs > 2 ? query[2] >> shift : 0;
    sums total = {0, 0};
    for (; term != end; term += stride) {
        uint32_t point = kg_load(term);
        uint32_t distance2 = kg_square16(x - point);
        if (inputs > 1) {
            distance2 += kg_square16(y - (point >> 16));
        }
        if (inputs > 2) {
            distance2 += kg_square16(z - kg_load(term + 1));
        }
        uint32_t kernel = kernel_at(1, 0, table, distance2);
        total = accumulate(total, kg_load(term + stride - 1), kernel, inputs, with_std);
    }
    return total;
}

KG_INLINE sums sum_direct(const uint32_t *term, const uint32_t *end, position table,
                          const uint32_t *query, uint32_t shift, uint32_t inputs, int with_std)
{
    if (inputs == 2) {
        return sum_few(term, end, table, query, shift, 2, with_std);
    }
    if (inputs == 1) {
        return sum_few(term, end, table, query, shift, 1, with_std);
    }
    return sum_few(term, end, table, query, shift, 3, with_std);
}

KG_INLINE sums sum_any(kg_reader *reader, uint32_t term, uint32_t head, position table,
                       const uint32_t *query, uint32_t shape, uint32_t output, uint32_t *copy)
{
    uint32_t inputs = KG_SHAPE_INPUTS(shape), shift = KG_LEAF_GRID_SHIFT(head);
    uint32_t stride = kg_field_term_words(inputs, KG_SHAPE_OUTPUTS(shape));
    sums total = {0, 0};
    for (uint32_t left = KG_LEAF_TERMS(head); left; left--, term += stride) {
        const uint32_t *point = kg_words(reader, term, stride, copy);
        uint32_t distance2 = 0, pair = 0;
        for (uint32_t i = 0; i < inputs; i++) {
            pair = i & 1 ? pair >> 16 : kg_load(point++);
            distance2 += kg_square16((query[i] >> shift) - pair);
        }
        uint32_t kernel = kernel_at(0, reader, table, distance2);
        total = accumulate(total, kg_load(point + output), kernel, inputs, 1);
    }
    return total;
}

/* Scales a sum, adds the leaf's constant, and keeps the result within the leaf's limits. */
KG_INLINE int32_t finish(const uint32_t *words, uint32_t sum, uint32_t shift)
{
    int32_t value = (int32_t)(kg_load(words + KG_SUM_CONSTANT) + (uint32_t)((int32_t)sum >> shift));
    int32_t low = (int32_t)kg_load(words + KG_SUM_LOW), high = (int32_t)kg_load(words + KG_SUM_HIGH);
    return value < low ? low : value > high ? high : value;
}

/* One query. `limit` is the position of the blob's checksum. If `direct`, the caller has checked
 * that the header lies before it. Otherwise `query` has KG_FIELD_SCRATCH words. */
KG_INLINE int evaluate(int direct, kg_reader *reader, position field, position limit,
                       uint32_t shape, uint32_t *query, const kg_value *values, kg_value *mean,
                       kg_value *std)
{
    const uint32_t inputs = KG_SHAPE_INPUTS(shape), outputs = direct ? 1 : KG_SHAPE_OUTPUTS(shape);
    int status = KG_OK;

    position at = field + WORDS(KG_FIELD_HEADER_WORDS);
    uint32_t head, *coordinate = query, *copy = query + inputs;
    do {
        *coordinate++ = place(direct, reader, at, values++, &status, copy);
        at += WORDS(KG_INPUT_WORDS);
        KG_OPAQUE(at);
    } while (coordinate != query + inputs);

    position tree = field + WORDS(WORD(field, KG_FIELD_TREE));
    position node = route(direct, reader, field, tree, limit, inputs, query, &head);
    if (KG_HEAD_TAG(head) != KG_TAG_LEAF) {
        if (KG_HEAD_TAG(head) != KG_TAG_ELSEWHERE) {
            return KG_ERROR_READ;
        }
        mean[0] = KG_HEAD_VALUE(head);
        return status | KG_ELSEWHERE;
    }

    position term = node + WORDS(1 + 2 * KG_SUM_WORDS * outputs);
    position end = term + WORDS(KG_LEAF_TERMS(head) * (inputs > 2 ? 3 : 2));
    position table = at + WORDS(KG_OUTPUT_WORDS * outputs + KG_LEAF_ROW(head) * KG_TABLE_COLUMNS);
    if (direct && (end > limit || table + WORDS(KG_TABLE_WINDOW * KG_TABLE_COLUMNS) > limit)) {
        return KG_ERROR_READ;
    }
    table -= WORDS(KG_TABLE_COLUMNS);
    node += WORDS(1);
    for (uint32_t o = 0; o < outputs; o++) {
        uint32_t shift = KG_LEAF_GRID_SHIFT(head);
        sums total = !direct ? sum_any(reader, (uint32_t)term, head, table, query, shape, o, copy)
                     : std ? sum_direct(ADDRESS(term), ADDRESS(end), table, query, shift, inputs, 1)
                           : sum_direct(ADDRESS(term), ADDRESS(end), table, query, shift, inputs, 0);
        int32_t value = finish(RUN(node, KG_SUM_WORDS), total.mean, KG_LEAF_MEAN_SHIFT(head));
        mean[o] = KG_SHAPE_LOG(shape) ? kg_exp2(value)
                                      : (kg_value)(long_at(RUN(at, 2)) + (uint64_t)value);
        node += WORDS(KG_SUM_WORDS);
        if (std) {
            value = finish(RUN(node, KG_SUM_WORDS), total.std, KG_LEAF_STD_SHIFT(head));
            std[o] = KG_SHAPE_LOG(shape) ? kg_exp2(value) : value;
        }
        node += WORDS(KG_SUM_WORDS);
        at += WORDS(KG_OUTPUT_WORDS);
    }
    return status;
}

KG_NOINLINE int evaluate_direct(position field, const kg_value *inputs, kg_value *mean,
                                kg_value *std, position limit, uint32_t shape)
{
    uint32_t query[MOST_DIRECT_INPUTS];
    return evaluate(1, 0, field, limit, shape, query, inputs, mean, std);
}

KG_COLD KG_NOINLINE int evaluate_any(kg_reader *reader, uint32_t start, uint32_t extent,
                                     const kg_value *inputs, kg_value *mean, kg_value *std,
                                     uint32_t *scratch)
{
    uint32_t shape = kg_word(reader, start + KG_FIELD_SHAPE);
    if (!kg_require(reader, KG_SHAPE_INPUTS(shape) == KG_EXTENT_INPUTS(extent) &&
                                KG_SHAPE_OUTPUTS(shape) == KG_EXTENT_OUTPUTS(extent))) {
        return KG_ERROR_READ;
    }
    int status = evaluate(0, reader, start, reader->end, shape, scratch, inputs, mean, std);
    return kg_require(reader, status >= 0) ? status : KG_ERROR_READ;
}

KG_INLINE int is_direct(uint32_t extent)
{
    return extent - KG_FIELD_EXTENT(1, 1) < MOST_DIRECT_INPUTS;
}

/* Whether a header's shape agrees with an extent that `is_direct`. */
KG_INLINE int has_extent(uint32_t shape, uint32_t extent)
{
    return (shape & 0xFFFFu) == extent - KG_FIELD_EXTENT(0, 1) + 0x100u;
}

int kg_field_evaluate(kg_reader *reader, uint32_t start, uint32_t extent, const kg_value *inputs,
                      kg_value *mean, kg_value *std, uint32_t *scratch)
{
    uint32_t header = kg_field_output_offset(MOST_DIRECT_INPUTS, 1);
    if (is_direct(extent) && start < reader->mapped && reader->mapped - start > header) {
        const uint32_t *words = reader->source->words;
        uint32_t shape = kg_load(words + start + KG_FIELD_SHAPE);
        if (has_extent(shape, extent)) {
            position field = (position)(words + start), limit = (position)(words + reader->end);
            int status = evaluate_direct(field, inputs, mean, std, limit, shape);
            kg_require(reader, status >= 0);
            return status;
        }
    }
    return evaluate_any(reader, start, extent, inputs, mean, std, scratch);
}

KG_NOINLINE int predict_any(const kg_model *model, const kg_value *inputs, kg_value *mean,
                            kg_value *std)
{
    kg_reader reader;
    uint32_t scratch[KG_FIELD_SCRATCH(KG_FIELD_MAX_INPUTS, KG_FIELD_MAX_OUTPUTS)];
    kg_begin(&reader, model);
    return evaluate_any(&reader, KG_BODY, kg_extent(model), inputs, mean, std, scratch);
}

int kg_field_predict(const kg_model *model, const kg_value *inputs, kg_value *mean, kg_value *std)
{
    const uint32_t *words = model->source.words;
    if (model->engine != &kg_field_engine) {
        int is_alike = model->engine && model->engine->predict;
        return is_alike ? model->engine->predict(model, inputs, mean, std) : KG_ERROR_ENGINE;
    }
    if (words && is_direct(kg_extent(model))) {
        uint32_t shape = kg_load(words + KG_BODY + KG_FIELD_SHAPE);
        if (has_extent(shape, kg_extent(model))) {
            position limit = (position)(words + kg_model_end(model));
            return evaluate_direct((position)(words + KG_BODY), inputs, mean, std, limit, shape);
        }
    }
    return predict_any(model, inputs, mean, std);
}
