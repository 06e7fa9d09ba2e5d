/* The model "frozen" (tree), written by kriglet. Export again instead of editing.
 *
 * Predicts "count", with the standard deviation of a new observation.
 * Quantization moves either by at most 4.95, in the target's own units.
 *
 * Every kg_value is a quantity in the units of the training table, times 10^decimals. The macros
 * convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef FROZEN_MODEL_H
#define FROZEN_MODEL_H

#include "kg_field.h"

#if KG_BLOB_VERSION < 2
#error "This model needs a newer kriglet runtime: use the one exported with it."
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define FROZEN_MODEL_ID 0xee415a96b12a439full
#define FROZEN_BLOB_WORDS 3942u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t frozen_blob[FROZEN_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int frozen_open(kg_model *model);

#define FROZEN_DECIMALS_X (9)
#define FROZEN_DECIMALS_KIND (0)
#define FROZEN_DECIMALS_Y (9)
#define FROZEN_DECIMALS_DAY (0)
#define FROZEN_DECIMALS_COUNT (2)
#define FROZEN_INPUT_X(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_KIND(value) ((kg_value)((value) * 1e0 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_Y(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_DAY(value) ((kg_value)((value) * 1e0 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_OUTPUT_COUNT(value) ((double)(value) / 1e2)

/* The levels of "kind". Their numbers can change with the training table. */
#define FROZEN_LEVEL_KIND_UNKNOWN 0 /* blank, or none of these */
#define FROZEN_LEVEL_KIND_LANE 1 /* "lane" */
#define FROZEN_LEVEL_KIND_ROAD 2 /* "road" */

/* The levels of "day". Their numbers can change with the training table. */
#define FROZEN_LEVEL_DAY_UNKNOWN 0 /* blank, or none of these */
#define FROZEN_LEVEL_DAY_SATURDAY 1 /* "Saturday" */
#define FROZEN_LEVEL_DAY_SUNDAY 2 /* "Sunday" */
#define FROZEN_LEVEL_DAY_WORK 3 /* "work" */

typedef struct {
    kg_value x; /* "x" times 1e9; the domain is -0.04953479 to 1.046845773 */
    kg_value kind; /* a level of "kind" */
    kg_value y; /* "y" times 1e9; the domain is -0.037268581 to 1.048871349 */
    kg_value day; /* a level of "day" */
} frozen_query;

typedef struct {
    /* "count" times 1e2 */
    kg_value mean;
    kg_value std;
} frozen_result;

/* Both return KG_OK, or flags: KG_OUTSIDE if the answer is that of the domain's nearest edge, and
 * KG_ELSEWHERE if another node of the fleet owns the place, whose number then replaces the mean.
 * The second is cheaper, and leaves `std` as it was. */
int frozen_predict(const kg_model *model, const frozen_query *query, frozen_result *result);
int frozen_predict_mean(const kg_model *model, const frozen_query *query, frozen_result *result);

/* The 95 % interval of a result that has its `std`, in the units of the mean. */
int frozen_interval(const kg_model *model, const frozen_result *result, kg_value *low, kg_value *high);

#ifdef __cplusplus
}
#endif
#endif
