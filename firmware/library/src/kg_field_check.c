/* Validates the blob of a regressor's k-d tree (a "field") when it is opened, so that every query
 * leads to a whole leaf within it. Gives its packed numbers of inputs and outputs, or an error. */
#include "kg_field_steps.h"

/* A leaf's size in words, or 0 if its tag is unknown or it uses rows beyond the kernel's table. */
static uint32_t end_words(kg_reader *reader, uint32_t at, uint32_t head, uint32_t shape,
                          uint32_t table_words)
{
    uint32_t inputs = KG_SHAPE_INPUTS(shape), outputs = KG_SHAPE_OUTPUTS(shape);
    (void)reader;
    (void)at;
    if (KG_HEAD_TAG(head) != KG_TAG_LEAF) {
        return KG_HEAD_TAG(head) == KG_TAG_ELSEWHERE;
    }
    if ((KG_LEAF_ROW(head) + KG_TABLE_WINDOW) * KG_TABLE_COLUMNS > table_words) {
        return 0;
    }
    return 1 + 2 * KG_SUM_WORDS * outputs +
           KG_LEAF_TERMS(head) * kg_field_term_words(inputs, outputs);
}

KG_COLD int kg_field_check(kg_reader *reader, uint32_t start, uint32_t end)
{
    if (start > end || end - start < KG_FIELD_HEADER_WORDS) {
        return KG_ERROR_LAYOUT;
    }
    uint32_t shape = kg_word(reader, start + KG_FIELD_SHAPE);
    uint32_t tree = kg_word(reader, start + KG_FIELD_TREE);
    uint32_t inputs = KG_SHAPE_INPUTS(shape), outputs = KG_SHAPE_OUTPUTS(shape);
    uint32_t table = kg_field_output_offset(inputs, outputs);
    int whole = inputs - 1 < KG_FIELD_MAX_INPUTS && outputs - 1 < KG_FIELD_MAX_OUTPUTS &&
                KG_SHAPE_LOG(shape) <= 1 && table <= tree && tree < end - start &&
                kg_tree_end(reader, start + tree, end, inputs, end_words, shape, tree - table) == end;
    return whole ? (int)KG_FIELD_EXTENT(inputs, outputs) : KG_ERROR_LAYOUT;
}
