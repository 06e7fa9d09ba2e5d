/* The model "model" (converted), written by kriglet. Export again instead of editing.
 *
 * Predicts "y", with the standard deviation that the original model gives.
 * Quantization moves either by at most 1.21e-06, in the target's own units.
 *
 * Every kg_value is a quantity in the units of the training table, times 10^decimals. The macros
 * convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef MODEL_MODEL_H
#define MODEL_MODEL_H

#include "kg_field.h"

#if KG_BLOB_VERSION < 2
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

#define MODEL_MODEL_ID 0x44c4065ebce32268ull
#define MODEL_BLOB_WORDS 55u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t model_blob[MODEL_BLOB_WORDS] KG_SYMBOL("kg_user_model_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int model_open(kg_model *model) KG_SYMBOL("kg_user_model_open");

#define MODEL_DECIMALS_X (8)
#define MODEL_DECIMALS_Y (7)
#define MODEL_INPUT_X(value) ((kg_value)((value) * 1e8 + ((value) < 0 ? -0.5 : 0.5)))
#define MODEL_OUTPUT_Y(value) ((double)(value) / 1e7)

typedef struct {
    kg_value x; /* "x" times 1e8; the domain is -0.3 to 6.3 */
} model_query;

typedef struct {
    /* "y" times 1e7 */
    kg_value mean;
    kg_value std;
} model_result;

/* Both return KG_OK, or flags: KG_OUTSIDE if an input lies outside its domain, KG_SATURATED if it
 * also lies beyond where the model extrapolates, and
 * KG_ELSEWHERE if another node of the fleet owns the place, whose number then replaces the mean.
 * The second is cheaper, and leaves `std` as it was. */
int model_predict(const kg_model *model, const model_query *query, model_result *result) KG_SYMBOL("kg_user_model_predict");
int model_predict_mean(const kg_model *model, const model_query *query, model_result *result) KG_SYMBOL("kg_user_model_predict_mean");

/* The 95 % interval of a result that has its `std`, in the units of the mean. */
int model_interval(const kg_model *model, const model_result *result, kg_value *low, kg_value *high) KG_SYMBOL("kg_user_model_interval");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
