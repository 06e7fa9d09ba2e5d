/* The model "frozen" (tree), written by kriglet. Export again instead of editing.
 *
 * Predicts "level", with the standard deviation of a new observation.
 * Quantization moves either by at most 0.00836, in the target's own units.
 *
 * Every kg_value is a quantity in the units of the training table, times 10^decimals. The macros
 * convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef FROZEN_MODEL_H
#define FROZEN_MODEL_H

#include "kg_field.h"

#if KG_BLOB_VERSION < 3
#error "This model needs a newer kriglet runtime: use the one exported with it."
#endif

/* The linker knows the functions by longer names, so that none can clash with an SDK's. */
#ifdef __GNUC__
#define KG_SYMBOL_TEXT(text) #text
#define KG_SYMBOL_AFTER(prefix, symbol) __asm__(KG_SYMBOL_TEXT(prefix) symbol)
#define KG_SYMBOL(symbol) KG_SYMBOL_AFTER(__USER_LABEL_PREFIX__, symbol)
#else
#define KG_SYMBOL(symbol)
#ifdef __cplusplus
extern "C" {
#endif
#endif

#define FROZEN_MODEL_ID 0x289f867acdf1ef73ull
#define FROZEN_BLOB_WORDS 757u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t frozen_blob[FROZEN_BLOB_WORDS] KG_SYMBOL("kg_user_frozen_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int frozen_open(kg_model *model) KG_SYMBOL("kg_user_frozen_open");

#define FROZEN_DECIMALS_HOUR (7)
#define FROZEN_DECIMALS_SITE (0)
#define FROZEN_DECIMALS_LEVEL (5)
#define FROZEN_INPUT_HOUR(value) ((kg_value)((value) * 1e7 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_INPUT_SITE(value) ((kg_value)((value) * 1e0 + ((value) < 0 ? -0.5 : 0.5)))
#define FROZEN_OUTPUT_LEVEL(value) ((double)(value) / 1e5)

/* The levels of "site". Their numbers can change with the training table. */
#define FROZEN_LEVEL_SITE_UNKNOWN 0 /* blank, or none of these */
#define FROZEN_LEVEL_SITE_is_a 1 /* "a" */
#define FROZEN_LEVEL_SITE_is_b 2 /* "b" */
/* Older names, for source that has them. After retraining, one can come to mean a similar label. */
#define FROZEN_LEVEL_SITE_A 1 /* "a" */
#define FROZEN_LEVEL_SITE_B 2 /* "b" */

typedef struct {
    kg_value hour; /* "hour" times 1e7; the domain is -0.9430459 to 25.0599717, and it extrapolates from -208.9671867 to 233.0841125 */
    kg_value site; /* a level of "site" */
} frozen_query;

typedef struct {
    /* "level" times 1e5 */
    kg_value mean;
    kg_value std;
} frozen_result;

/* Both return KG_OK, or flags: KG_OUTSIDE if an input lies outside its domain, KG_SATURATED if it
 * also lies beyond where the model extrapolates, and
 * KG_ELSEWHERE if another node of the fleet owns the place, whose number then replaces the mean.
 * The second is cheaper, and leaves `std` as it was. */
int frozen_predict(const kg_model *model, const frozen_query *query, frozen_result *result) KG_SYMBOL("kg_user_frozen_predict");
int frozen_predict_mean(const kg_model *model, const frozen_query *query, frozen_result *result) KG_SYMBOL("kg_user_frozen_predict_mean");

/* The 95 % interval of a result that has its `std`, in the units of the mean. */
int frozen_interval(const kg_model *model, const frozen_result *result, kg_value *low, kg_value *high) KG_SYMBOL("kg_user_frozen_interval");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
