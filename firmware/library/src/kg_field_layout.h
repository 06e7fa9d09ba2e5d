/* Private to the runtime: the words of a regressor's k-d tree of kernel sums (a "field"). In order:
 * a header, the inputs' and outputs' scales, the kernel's table, and the tree in preorder. Other
 * engines may embed one. docs/internals/regressors.md says what the words mean. */
#ifndef KG_FIELD_LAYOUT_H
#define KG_FIELD_LAYOUT_H

#include "kg_engine.h"
#include "kg_field.h"

KG_INLINE uint64_t long_at(const uint32_t *address)
{
    return (uint64_t)kg_load(address + 1) << 32 | kg_load(address);
}

/* Word offsets within the header, an input, an output, a split and one of a leaf's sums. */
enum { KG_FIELD_SHAPE, KG_FIELD_TREE, KG_FIELD_HEADER_WORDS };
enum {
    KG_INPUT_ORIGIN = 0,
    KG_INPUT_SPAN = 2,
    KG_INPUT_MULTIPLIER = 3, /* grid steps = (x - origin) * this / 2^32 */
    KG_INPUT_PERIOD = 4,
    KG_INPUT_DECIMALS = 6,
    KG_INPUT_WORDS = 7
};
enum { KG_OUTPUT_BASE = 0, KG_OUTPUT_DECIMALS = 2, KG_OUTPUT_WORDS = 3 };
enum { KG_SPLIT_HEAD, KG_SPLIT_RIGHT, KG_SPLIT_WORDS };
enum { KG_SUM_CONSTANT, KG_SUM_LOW, KG_SUM_HIGH, KG_SUM_WORDS };

#define KG_SHAPE_INPUTS(shape) ((shape) & 0xFFu)
#define KG_SHAPE_OUTPUTS(shape) ((shape) >> 8 & 0xFFu)
#define KG_SHAPE_LOG(shape) ((shape) >> 16) /* 1 if the sums are logarithms */
/* In a layered model only: limits and extrapolation (POST) follow the output's words. */
#define KG_SHAPE_POSTPROCESS (1u << 24)

/* Word offsets within the head of that block. */
enum {
    KG_POST_LOW = 0,
    KG_POST_HIGH = 2,
    KG_POST_BOXES = 4, /* the number of regions round outliers, where the deviation is raised */
    KG_POST_NEVER_NEGATIVE = 5,
    KG_POST_LOGARITHMS = 6,
    KG_POST_EXTRAPOLATES = 7,
    KG_POST_WORDS = 8
};

/* A value held within the target's limits. */
KG_INLINE kg_value kg_field_limited(kg_reader *reader, uint32_t block, kg_value value)
{
    uint32_t copy[KG_POST_BOXES];
    const uint32_t *words = kg_words(reader, block, KG_POST_BOXES, copy);
    kg_value low = (kg_value)long_at(words + KG_POST_LOW);
    kg_value high = (kg_value)long_at(words + KG_POST_HIGH);
    return value < low ? low : value > high ? high : value;
}

/* The first word of a node of the tree. A tag below KG_TAG_ELSEWHERE is a split's input. */
#define KG_TAG_ELSEWHERE 30u /* Another device owns this region. */
#define KG_TAG_LEAF 31u
#define KG_HEAD_TAG(head) ((head) & 31u)
#define KG_HEAD_VALUE(head) ((head) >> 5) /* A split's threshold, or the owner's number. */
#define KG_LEAF_TERMS(head) ((head) >> 5 & 127u)
#define KG_LEAF_GRID_SHIFT(head) ((head) >> 12 & 15u)
#define KG_LEAF_ROW(head) ((head) >> 16 & 63u)
#define KG_LEAF_MEAN_SHIFT(head) ((head) >> 22 & 31u)
#define KG_LEAF_STD_SHIFT(head) ((head) >> 27)

#define KG_TABLE_COLUMNS 16u /* Segments in a row, which spans one octave of squared distance. */
#define KG_TABLE_WINDOW 32u  /* Rows that one leaf can reach. */
#define KG_FIELD_MAX_DEPTH 32u

KG_INLINE uint32_t kg_field_output_offset(uint32_t inputs, uint32_t output)
{
    return KG_FIELD_HEADER_WORDS + KG_INPUT_WORDS * inputs + KG_OUTPUT_WORDS * output;
}

/* Two coordinates to a word, then one word of weights for each output. */
KG_INLINE uint32_t kg_field_term_words(uint32_t inputs, uint32_t outputs)
{
    return ((inputs + 1) >> 1) + outputs;
}

/* A field's extent holds its numbers of inputs and outputs. */
#define KG_FIELD_EXTENT(inputs, outputs) ((inputs) | (outputs) << 5)
#define KG_EXTENT_INPUTS(extent) ((extent) & 31u)
#define KG_EXTENT_OUTPUTS(extent) ((extent) >> 5)

/* The extent, if the words from `start` up to `end` are exactly one field; or KG_ERROR_LAYOUT. */
int kg_field_check(kg_reader *reader, uint32_t start, uint32_t end);

/* Words for a query, and for the longest run that is read: an input, or a term. */
#define KG_FIELD_SCRATCH(inputs, outputs) ((inputs) + 5 + (inputs) / 2 + (outputs))

/* An engine's `call`, through kg_field_predict. */
int kg_field_call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                  kg_values *out);

/* kg_field_predict, for the field at `start`. It fails the reader unless that has this extent. */
int kg_field_evaluate(kg_reader *reader, uint32_t start, uint32_t extent, const kg_value *inputs,
                      kg_value *mean, kg_value *std, uint32_t *scratch);

#endif
