/* The model "frozen" (gp), written by kriglet. Export again instead of editing.
 *
 * Predicts "y", with the standard deviation of a new observation.
 * Quantization moves either by at most 4.28e-06, in the target's own units.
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

#define FROZEN_MODEL_ID 0x4213f144b1ff135aull
#define FROZEN_BLOB_WORDS 670u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t frozen_blob[FROZEN_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int frozen_open(kg_model *model);

#define FROZEN_DECIMALS_A (9)
#define FROZEN_DECIMALS_B (9)
#define FROZEN_DECIMALS_C (9)
#define FROZEN_DECIMALS_D (9)
#define FROZEN_DECIMALS_Y (7)
#define FROZEN_INPUT_A(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_B(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_C(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_D(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_OUTPUT_Y(value) ((double)(value) / 1e7)

typedef struct {
    kg_value a; /* "a" times 1e9; the domain is -0.031748451 to 0.990256183 */
    kg_value b; /* "b" times 1e9; the domain is -0.032963509 to 1.044051744 */
    kg_value c; /* "c" times 1e9; the domain is -0.039408208 to 1.046572704 */
    kg_value d; /* "d" times 1e9; the domain is -0.046166342 to 1.02974018 */
} frozen_query;

typedef struct {
    /* "y" times 1e7 */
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
