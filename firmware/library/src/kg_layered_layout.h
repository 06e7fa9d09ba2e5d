/* Private to the runtime: the words of a regressor that is a sum of k-d trees ("layers"). After the
 * header of kg_field_layout.h come the sums' limits, at KG_FIELD_TREE, and then the layers. A
 * compact leaf has 16-bit kernel terms; a wide one has 32-bit weights and a polynomial (trend). */
#ifndef KG_LAYERED_LAYOUT_H
#define KG_LAYERED_LAYOUT_H

#include "kg_field_steps.h"

/* Word offsets within the limits, a layer, a wide leaf, its frame, and a term of its trend. */
enum { KG_MEAN_START, KG_MEAN_LOW, KG_MEAN_HIGH };
enum { KG_STD_START = KG_MEAN_HIGH + 1, KG_STD_LOW, KG_STD_HIGH, KG_LIMIT_WORDS };
enum { KG_LAYER_LENGTH, KG_LAYER_CATEGORIES, KG_LAYER_TREES, KG_LAYER_WORDS };
enum {
    KG_WIDE_HEAD = 0,
    KG_WIDE_SCALES = 1,
    KG_WIDE_MEAN = 2, /* A 64-bit constant, then the low and the high limit. */
    KG_WIDE_STD = 6,
    KG_WIDE_WORDS = 10
};
enum { KG_FRAME_STRETCH, KG_FRAME_SHRINK, KG_FRAME_WORDS }; /* an input's scales: trend, kernel */
enum { KG_TREND_STEP, KG_TREND_MEAN, KG_TREND_STD, KG_TREND_WORDS };

/* The tags of terminal nodes, beside KG_TAG_ELSEWHERE. A compact leaf's head is a field leaf's. */
#define KG_TAG_COMPACT 28u
#define KG_TAG_EMPTY 29u
#define KG_TAG_WIDE 31u
#define KG_COMPACT_WORDS 2u

#define KG_WIDE_TREND_TERMS(head) ((head) >> 5 & 8191u)
#define KG_WIDE_KERNEL_TERMS(head) ((head) >> 18 & 8191u)
#define KG_WIDE_MEAN_SHIFT(scales) ((scales) & 31u)
#define KG_WIDE_STD_SHIFT(scales) ((scales) >> 5 & 31u)
#define KG_WIDE_WINDOW(scales) (((scales) >> 10 & 31u) + 1)
#define KG_WIDE_ROW(scales) ((scales) >> 15 & 127u)
#define KG_SEGMENT_WORDS 4u

/* A step of the trend: which input, how many factors the term has less one, and whether it raises
 * the last factor of the latest term with as many. */
#define KG_STEP_INPUT(step) ((step) & 31u)
#define KG_STEP_DEPTH(step) ((step) >> 5 & 7u)
#define KG_STEP_RAISES(step) ((int32_t)(step) < 0)
#define KG_MAX_FACTORS 8u
#define KG_MAX_LAYERS 32u

/* Logarithms and extrapolation: after a head, these words for each input (the logarithms' go by
 * numeric input). Then boxes round training outliers: a deviation, and a side for each input. */
enum {
    KG_AXIS_OFFSET = 0,
    KG_AXIS_START = 1,
    KG_AXIS_GAIN = 2,
    KG_AXIS_BELOW = 3,
    KG_AXIS_ABOVE = 9,
    KG_AXIS_WORDS = 15
};
enum { KG_RATE_SLOPE = 0, KG_RATE_LINEAR = 2, KG_RATE_QUADRATIC = 4 };
enum { KG_SIDE_LOW = 0, KG_SIDE_WIDTH = 2, KG_SIDE_WORDS = 3 };
#define KG_BOX_WORDS 2u
#define KG_MAX_BOXES 32u
#define KG_REACH_BITS 3 /* A trend reaches 8 spans beyond each edge. */

/* Replaces the steps of each skewed input by their logarithm, on the same range. */
void kg_layered_logarithms(kg_reader *reader, uint32_t block, uint32_t *steps, uint32_t inputs);

/* Turns the answer at the nearest point of the domain into the final one, and returns its status.
 * `std` may be NULL. */
int kg_layered_postprocess(kg_reader *reader, uint32_t block, const kg_value *values,
                           uint32_t count, int status, kg_value *mean, kg_value *std);

int kg_layered_check(kg_reader *reader);

/* Adds the wide leaf at `node` to `total`. `query` has 32 words, of which `inputs` are in use; it is
 * overwritten. A leaf that does not fit in the blob fails the reader. */
void kg_wide_add(kg_reader *reader, uint32_t node, uint32_t table, uint32_t *query, uint32_t inputs,
                 int with_std, sums *total);

#endif
