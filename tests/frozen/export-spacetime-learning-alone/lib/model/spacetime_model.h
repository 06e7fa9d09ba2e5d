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

#define SPACETIME_MODEL_ID 0xe169cad856781d62ull
#define SPACETIME_BLOB_WORDS 2175u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t spacetime_blob[SPACETIME_BLOB_WORDS] KG_SYMBOL("kg_user_spacetime_blob");

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int spacetime_open(kg_model *model) KG_SYMBOL("kg_user_spacetime_open");

/* The sensors that this node knows. The first 1 is served; the rest inform it. */
#define SPACETIME_SENSOR_S0 0u /* "s0" */
#define SPACETIME_SENSORS 1u
#define SPACETIME_SERVED 1u

/* A time is seconds from 1970 on the local clock (Unix time plus the zone's offset),
 * times 1e0. It stands for the step, of 1h, in which it falls. */
#define SPACETIME_TIME(value) ((kg_value)(value))
#define SPACETIME_STEP ((kg_value)3600)

/* All that the model remembers: 1304 bytes with no pointer. All zeros is a fresh start. */
typedef struct {
    uint64_t words[163];
} spacetime_state;

/* Forgets everything. */
int spacetime_start(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_start");

/* Before a deep sleep, seal the state and copy it to RTC memory or flash. On waking, copy it back
 * and resume. That returns KG_OK; or, if the bytes are not those sealed for this model, it starts
 * afresh and returns KG_NETWORK_AFRESH. */
int spacetime_seal(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_seal");
int spacetime_resume(const kg_model *model, spacetime_state *state) KG_SYMBOL("kg_user_spacetime_resume");

/* Readings and results are in the unit of the training table, times 1e4. The macros convert:
 * they are free for constants, but link floating-point code if given a variable. */
#define SPACETIME_DECIMALS (4)
#define SPACETIME_INPUT(value) ((kg_value)((value) * 1e4 + ((value) < 0 ? -0.5 : 0.5)))
#define SPACETIME_OUTPUT(value) ((double)(value) / 1e4)

/* Takes any known sensor's reading for a step. Each reading once, and steps in order.
 * Returns KG_NETWORK_DOUBTED or KG_NETWORK_STUCK for a reading that is not believed.
 * It adds KG_NETWORK_ALARM if the reading starts an unusual event. */
int spacetime_observe(const kg_model *model, spacetime_state *state, kg_value time, uint32_t sensor, kg_value value) KG_SYMBOL("kg_user_spacetime_observe");

/* A served sensor or place, now or in a step to come, from the readings so far. */
int spacetime_estimate(const kg_model *model, const spacetime_state *state, kg_value time, uint32_t sensor, kg_spacetime_result *result) KG_SYMBOL("kg_user_spacetime_estimate");

/* Where to cut that estimate's interval. For a place it returns KG_OUTSIDE, and sets neither. */
int spacetime_limits(const kg_model *model, const spacetime_state *state, kg_value time, uint32_t sensor, kg_value *least, kg_value *most) KG_SYMBOL("kg_user_spacetime_limits");

/* The same from the training table, from 2024-02-28 20:00:00 to 2024-03-17 03:00:00.
 * At other times it gives the profile, and returns KG_OUTSIDE. */
int spacetime_series(const kg_model *model, kg_value time, uint32_t sensor, kg_spacetime_result *result) KG_SYMBOL("kg_user_spacetime_series");

#if defined(__cplusplus) && !defined(__GNUC__)
}
#endif
#endif
