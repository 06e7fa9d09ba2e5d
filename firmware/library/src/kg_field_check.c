/* Proves, once, that every query leads to a whole leaf of the field. */
#include "kg_field_layout.h"

/* The tree lies in preorder with no gaps. So walk its words from first to last: after each leaf
 * must come the right child of the latest split that still lacks one. */
static int tree_is_whole(kg_reader *reader, uint32_t at, uint32_t end, uint32_t shape, uint32_t rows)
{
    uint32_t inputs = KG_SHAPE_INPUTS(shape), outputs = KG_SHAPE_OUTPUTS(shape);
    uint32_t awaited[KG_FIELD_MAX_DEPTH], depth = 0;
    while (at < end) {
        uint32_t head = kg_word(reader, at), tag = KG_HEAD_TAG(head);
        if (tag < KG_TAG_ELSEWHERE) {
            if (tag >= inputs || depth == KG_FIELD_MAX_DEPTH || end - at < KG_SPLIT_WORDS) {
                return 0;
            }
            awaited[depth++] = at + kg_word(reader, at + KG_SPLIT_RIGHT);
            at += KG_SPLIT_WORDS;
            continue;
        }
        at++;
        if (tag == KG_TAG_LEAF) {
            if (KG_LEAF_ROW(head) + KG_TABLE_WINDOW > rows) {
                return 0;
            }
            at += 2 * KG_SUM_WORDS * outputs;
            at += KG_LEAF_TERMS(head) * kg_field_term_words(inputs, outputs);
        }
        if (depth == 0) {
            return at == end;
        }
        if (awaited[--depth] != at) {
            return 0;
        }
    }
    return 0;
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
                tree_is_whole(reader, start + tree, end, shape, (tree - table) / KG_TABLE_COLUMNS);
    return whole ? (int)KG_FIELD_EXTENT(inputs, outputs) : KG_ERROR_LAYOUT;
}
