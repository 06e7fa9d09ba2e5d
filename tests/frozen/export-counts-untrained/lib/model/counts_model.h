/* The model "counts" (counts), written by kriglet. Export again instead of editing.
 *
 * Takes each new count, and forecasts the next. kg_counts.h says what each function returns.
 * The macros convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef COUNTS_MODEL_H
#define COUNTS_MODEL_H

#include "kg_counts.h"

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

#define COUNTS_MODEL_ID 0x079dacaf85b3afedull
#define COUNTS_BLOB_WORDS 458u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t counts_blob[COUNTS_BLOB_WORDS] KG_SYMBOL("kg_user_counts_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int counts_open(kg_model *model) KG_SYMBOL("kg_user_counts_open");

/* The sensors that this node knows. The first 1 is served; the rest inform it. */
#define COUNTS_SENSOR_S0 0u /* "s0" */
#define COUNTS_SENSORS 1u
#define COUNTS_SERVED 1u

/* A time is seconds from 1970 on the local clock (Unix time plus the zone's offset),
 * times 1e0. It stands for the step, of 2h, in which it falls. */
#define COUNTS_TIME(value) ((kg_value)(value))
#define COUNTS_STEP ((kg_value)7200)

/* All that the model remembers: 1344 bytes with no pointer. All zeros is a fresh start. */
typedef struct {
    uint64_t words[168];
} counts_state;

/* Forgets everything. */
int counts_start(const kg_model *model, counts_state *state) KG_SYMBOL("kg_user_counts_start");

/* Before a deep sleep, seal the state and copy it to RTC memory or flash. On waking, copy it back
 * and resume. That returns KG_OK; or, if the bytes are not those sealed for this model, it starts
 * afresh and returns KG_NETWORK_AFRESH. */
int counts_seal(const kg_model *model, counts_state *state) KG_SYMBOL("kg_user_counts_seal");
int counts_resume(const kg_model *model, counts_state *state) KG_SYMBOL("kg_user_counts_resume");

/* The inputs that are known in advance, by their place in `values`. */
#define COUNTS_INPUT_CELSIUS 0u /* "celsius" */
#define COUNTS_INPUTS 1u

/* Takes them, each times KG_NETWORK_INPUT_ONE or else KG_NETWORK_MISSING: with `ahead` 0 before a
 * step's readings, and with 1 before the forecast of a step to come. */
int counts_set_inputs(const kg_model *model, counts_state *state, kg_value time, int ahead, const kg_value *values) KG_SYMBOL("kg_user_counts_set_inputs");

/* How long a count was counted for: in steps, times 1e5. */
#define COUNTS_EXPOSURE(value) ((kg_value)((value) * 1e5 + 0.5))
#define COUNTS_USUAL_EXPOSURE ((kg_value)100000)

/* Takes any known sensor's count for a step. Each count once, and steps in order.
 * Returns KG_NETWORK_DOUBTED or KG_NETWORK_STUCK for a count that is not believed.
 * It adds KG_NETWORK_ALARM if the count starts an unusual event. */
int counts_observe(const kg_model *model, counts_state *state, kg_value time, uint32_t sensor, kg_value count, kg_value exposure) KG_SYMBOL("kg_user_counts_observe");

/* A served sensor's count in a step to come. `mean` and `std` are times KG_COUNTS_ONE. */
int counts_forecast(const kg_model *model, const counts_state *state, kg_value time, uint32_t sensor, kg_value exposure, kg_counts_result *result) KG_SYMBOL("kg_user_counts_forecast");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
