/* The model "frozen" (tree), written by kriglet. Export again instead of editing.
 *
 * Predicts "ppm", with the standard deviation of a new observation.
 * Quantization moves either by at most 5.11e-05, in the target's own units.
 * The model is of the target's logarithm; the results are already transformed back.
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

#define FROZEN_MODEL_ID 0x5a05f04cd54830e2ull
#define FROZEN_BLOB_WORDS 856u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t frozen_blob[FROZEN_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int frozen_open(kg_model *model);

#define FROZEN_DECIMALS_RAW (6)
#define FROZEN_DECIMALS_TEMP (7)
#define FROZEN_DECIMALS_RH (7)
#define FROZEN_DECIMALS_PPM (10)
#define FROZEN_INPUT_RAW(value) ((kg_value)((value) * 1e6 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_TEMP(value) ((kg_value)((value) * 1e7 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_RH(value) ((kg_value)((value) * 1e7 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_OUTPUT_PPM(value) ((double)(value) / 1e10)

typedef struct {
    kg_value raw; /* "raw" times 1e6; the domain is -39.293579 to 1044.165487 */
    kg_value temp; /* "temp" times 1e7; the domain is -1.693217 to 41.1973739 */
    kg_value rh; /* "rh" times 1e7; the domain is -4.6985072 to 104.6933507 */
} frozen_query;

typedef struct {
    /* "ppm" times 1e10 */
    kg_value mean;
    kg_value std;
} frozen_result;

/* Both return KG_OK, or flags: KG_OUTSIDE if the answer is that of the domain's nearest edge, and
 * KG_ELSEWHERE if another node of the fleet owns the place, whose number then replaces the mean.
 * The second is cheaper, and leaves `std` as it was. */
int frozen_predict(const kg_model *model, const frozen_query *query, frozen_result *result);
int frozen_predict_mean(const kg_model *model, const frozen_query *query, frozen_result *result);

#ifdef __cplusplus
}
#endif
#endif
