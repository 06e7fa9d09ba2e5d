/* Validates the blob of a regressor that is a sum of k-d trees ("layers") when it is opened: every
 * leaf, and the rows of the kernel's table that it uses, must lie within the blob. */
#include "kg_layered_layout.h"

/* A leaf's size in words, or 0 if its tag is unknown or it uses rows beyond the kernel's table. */
static uint32_t end_words(kg_reader *reader, uint32_t at, uint32_t head, uint32_t inputs,
                          uint32_t table_words)
{
    uint32_t tag = KG_HEAD_TAG(head), pairs = (inputs + 1) / 2;
    if (tag == KG_TAG_COMPACT) {
        uint32_t rows = KG_LEAF_TERMS(head) ? KG_LEAF_ROW(head) + KG_TABLE_WINDOW : 0;
        uint32_t words = KG_COMPACT_WORDS + KG_LEAF_TERMS(head) * (pairs + 1);
        return rows * KG_TABLE_COLUMNS <= table_words ? words : 0;
    }
    if (tag == KG_TAG_WIDE) {
        uint32_t scales = kg_word(reader, at + KG_WIDE_SCALES), terms = KG_WIDE_KERNEL_TERMS(head);
        uint32_t rows = terms ? KG_WIDE_ROW(scales) + KG_WIDE_WINDOW(scales) : 0;
        uint32_t words = KG_WIDE_WORDS + KG_FRAME_WORDS * inputs +
                         KG_TREND_WORDS * KG_WIDE_TREND_TERMS(head) + terms * (pairs + 2);
        return rows * KG_TABLE_COLUMNS * KG_SEGMENT_WORDS <= table_words ? words : 0;
    }
    return tag == KG_TAG_EMPTY || tag == KG_TAG_ELSEWHERE;
}

/* A layer is a header, a directory with each tree's offset, the kernel's table, and the trees.
 * Those must follow each other in the order of their levels, up to the layer's end. */
KG_INLINE int layer_is_whole(kg_reader *reader, uint32_t layer, uint32_t length, uint32_t inputs)
{
    uint32_t trees = kg_word(reader, layer + KG_LAYER_TREES), table = KG_LAYER_WORDS + trees;
    uint32_t next = 0, table_words = 0;
    if (trees - 1 >= length || table > length) {
        return 0;
    }
    for (uint32_t level = 0; level < trees; level++) {
        uint32_t root = kg_word(reader, layer + KG_LAYER_WORDS + level);
        if (!root) {
            continue;
        }
        if (!next && root >= table && root < length) {
            next = layer + root;
            table_words = root - table;
        }
        if (!next || layer + root != next) {
            return 0;
        }
        next = kg_tree_end(reader, next, layer + length, inputs, end_words, inputs, table_words);
        if (!next) {
            return 0;
        }
    }
    return !next || next == layer + length;
}

KG_COLD int kg_layered_check(kg_reader *reader) /* Gives the packed shape, or an error. */
{
    uint32_t shape = kg_word(reader, KG_BODY + KG_FIELD_SHAPE), count = KG_SHAPE_INPUTS(shape);
    uint32_t limits = kg_word(reader, KG_BODY + KG_FIELD_TREE), inputs = 0;
    if (count - 1 >= KG_FIELD_MAX_INPUTS || KG_SHAPE_OUTPUTS(shape) != 1 ||
        KG_SHAPE_LOG(shape & ~KG_SHAPE_POSTPROCESS) > 1 || limits >= reader->end) {
        return KG_ERROR_LAYOUT;
    }
    uint32_t header = kg_field_output_offset(count, 1), boxes = 0;
    if (shape & KG_SHAPE_POSTPROCESS) {
        boxes = kg_word(reader, KG_BODY + header + KG_POST_BOXES);
        header += KG_POST_WORDS + KG_AXIS_WORDS * count;
    }
    if (boxes > KG_MAX_BOXES || limits < header + boxes * (KG_BOX_WORDS + KG_SIDE_WORDS * count)) {
        return KG_ERROR_LAYOUT;
    }
    for (uint32_t i = 0; i < count; i++) {
        inputs += kg_word(reader, KG_BODY + kg_field_output_offset(i, 0) + KG_INPUT_MULTIPLIER) != 0;
    }
    uint32_t layer = KG_BODY + limits + KG_LIMIT_WORDS;
    for (uint32_t left = KG_MAX_LAYERS; left && layer + KG_LAYER_WORDS < reader->end; left--) {
        uint32_t length = kg_word(reader, layer + KG_LAYER_LENGTH);
        if (length > reader->end - layer || kg_word(reader, layer + KG_LAYER_CATEGORIES) >> count ||
            !layer_is_whole(reader, layer, length, inputs)) {
            return KG_ERROR_LAYOUT;
        }
        layer += length;
    }
    return layer == reader->end ? (int)KG_FIELD_EXTENT(count, 1) : KG_ERROR_LAYOUT;
}
