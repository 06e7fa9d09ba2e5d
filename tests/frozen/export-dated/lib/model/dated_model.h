/* The model "dated" (tree), written by kriglet. Export again instead of editing.
 *
 * Predicts "pm", with the standard deviation of a new observation.
 * Quantization moves either by at most 0.000183, in the target's own units.
 *
 * Every kg_value is a quantity in the units of the training table, times 10^decimals. The macros
 * convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef DATED_MODEL_H
#define DATED_MODEL_H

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

#define DATED_MODEL_ID 0x819994c9b81d2cf8ull
#define DATED_BLOB_WORDS 205u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t dated_blob[DATED_BLOB_WORDS] KG_SYMBOL("kg_user_dated_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int dated_open(kg_model *model) KG_SYMBOL("kg_user_dated_open");

#define DATED_DECIMALS_RAW (7)
#define DATED_DECIMALS_PM (6)
#define DATED_INPUT_RAW(value) ((kg_value)((value) * 1e7 + ((value) < 0 ? -0.5 : 0.5)))
#define DATED_OUTPUT_PM(value) ((double)(value) / 1e6)

typedef struct {
    kg_value raw; /* "raw" times 1e7; the domain is -0.0112123 to 65.5390638, and it extrapolates from -524.4134211 to 589.9412726 */
} dated_query;

typedef struct {
    /* "pm" times 1e6 */
    kg_value mean;
    kg_value std;
} dated_result;

/* Both return KG_OK, or flags: KG_OUTSIDE if an input lies outside its domain, KG_SATURATED if it
 * also lies beyond where the model extrapolates, and
 * KG_ELSEWHERE if another node of the fleet owns the place, whose number then replaces the mean.
 * The second is cheaper, and leaves `std` as it was. */
int dated_predict(const kg_model *model, const dated_query *query, dated_result *result) KG_SYMBOL("kg_user_dated_predict");
int dated_predict_mean(const kg_model *model, const dated_query *query, dated_result *result) KG_SYMBOL("kg_user_dated_predict_mean");

/* The 95 % interval of a result that has its `std`, in the units of the mean. */
int dated_interval(const kg_model *model, const dated_result *result, kg_value *low, kg_value *high) KG_SYMBOL("kg_user_dated_interval");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
