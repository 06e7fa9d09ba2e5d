/* The model "spacetime" (spacetime), written by kriglet. Export again instead of editing.
 *
 * Estimates a place from its neighbours' readings, and recalls its series.
 * kg_spacetime.h says what each function returns.
 */
#ifndef SPACETIME_MODEL_H
#define SPACETIME_MODEL_H

#include "kg_spacetime.h"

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

#define SPACETIME_MODEL_ID 0x7616eedd41e9dae1ull
#define SPACETIME_BLOB_WORDS 10087u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t spacetime_blob[SPACETIME_BLOB_WORDS] KG_SYMBOL("kg_user_spacetime_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int spacetime_open(kg_model *model) KG_SYMBOL("kg_user_spacetime_open");

/* The sensors that this node knows. The first 2 are served; the rest inform them. */
#define SPACETIME_SENSOR_S0 0u /* "s0" */
#define SPACETIME_SENSOR_50_50 1u /* "50,50", an unmeasured place */
#define SPACETIME_SENSOR_S1 2u /* "s1" */
#define SPACETIME_SENSORS 3u
#define SPACETIME_SERVED 2u

/* A time is seconds from 1970 on the local clock (Unix time plus the zone's offset),
 * times 1e0. It stands for the step, of 30min, in which it falls. */
#define SPACETIME_TIME(value) ((kg_value)(value))
#define SPACETIME_STEP ((kg_value)1800)

/* All that the model remembers: 3080 bytes with no pointer. All zeros is a fresh start. */
typedef struct {
    uint64_t words[385];
} spacetime_state;

/* Forgets everything. */
int spacetime_start(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_start");

/* Before a deep sleep, seal the state and copy it to RTC memory or flash. On waking, copy it back
 * and resume. That returns KG_OK; or, if the bytes are not those sealed for this model, it starts
 * afresh and returns KG_NETWORK_AFRESH. */
int spacetime_seal(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_seal");
int spacetime_resume(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_resume");

/* The inputs that are known in advance, by their place in `values`. */
#define SPACETIME_INPUT_CELSIUS 0u /* "celsius" */
#define SPACETIME_INPUTS 1u

/* Takes them, each times KG_NETWORK_INPUT_ONE or else KG_NETWORK_MISSING: with `ahead` 0 before a
 * step's readings, and with 1 before the forecast of a step to come. */
int spacetime_set_inputs(const kg_model *model, spacetime_state *state, kg_value time, int ahead, const kg_value *values) KG_SYMBOL("kg_user_spacetime_set_inputs");

/* Readings and results are in the unit of the training table, times 1e3. The macros convert:
 * they are free for constants, but link floating-point code if given a variable. */
#define SPACETIME_DECIMALS (3)
#define SPACETIME_INPUT(value) ((kg_value)((value) * 1e3 + ((value) < 0 ? -0.5 : 0.5)))
#define SPACETIME_OUTPUT(value) ((double)(value) / 1e3)

/* Takes any known sensor's reading for a step. Each reading once, and steps in order.
 * Returns KG_NETWORK_DOUBTED or KG_NETWORK_STUCK for a reading that is not believed.
 * It adds KG_NETWORK_ALARM if the reading starts an unusual event. */
int spacetime_observe(const kg_model *model, spacetime_state *state, kg_value time, uint32_t sensor, kg_value value) KG_SYMBOL("kg_user_spacetime_observe");

/* A served sensor or place, now or in a step to come, from the readings so far. */
int spacetime_estimate(const kg_model *model, const spacetime_state *state, kg_value time, uint32_t sensor, kg_spacetime_result *result) KG_SYMBOL("kg_user_spacetime_estimate");

/* Where to cut that estimate's interval. For a place it returns KG_OUTSIDE, and sets neither. */
int spacetime_limits(const kg_model *model, const spacetime_state *state, kg_value time, uint32_t sensor, kg_value *least, kg_value *most) KG_SYMBOL("kg_user_spacetime_limits");

/* The same from the training table, from 2024-03-01 22:00:00 to 2024-03-15 01:30:00.
 * At other times it gives the profile, and returns KG_OUTSIDE. */
int spacetime_series(const kg_model *model, kg_value time, uint32_t sensor, kg_spacetime_result *result) KG_SYMBOL("kg_user_spacetime_series");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
