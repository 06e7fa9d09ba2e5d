/* The model "counts" (counts), written by kriglet. Export again instead of editing.
 *
 * Takes each new count, and forecasts the next. kg_counts.h says what each function returns.
 * The macros convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef COUNTS_MODEL_H
#define COUNTS_MODEL_H

#include "kg_counts.h"

#if KG_BLOB_VERSION < 2
#error "This model needs a newer kriglet runtime: use the one exported with it."
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define COUNTS_MODEL_ID 0x7391cd11d4930328ull
#define COUNTS_BLOB_WORDS 2418u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t counts_blob[COUNTS_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int counts_open(kg_model *model);

/* The sensors that this node knows. The first 2 are served; the rest inform them. */
#define COUNTS_SENSOR_S0 0u /* "s0" */
#define COUNTS_SENSOR_S1 1u /* "s1" */
#define COUNTS_SENSOR_S2 2u /* "s2" */
#define COUNTS_SENSORS 3u
#define COUNTS_SERVED 2u

/* A time is seconds from 1970 on the local clock (Unix time plus the zone's offset),
 * times 1e0. It stands for the step, of 1h, in which it falls. */
#define COUNTS_TIME(value) ((kg_value)(value))
#define COUNTS_STEP ((kg_value)3600)

/* All that the model remembers: 384 bytes with no pointer. All zeros is a fresh start. */
typedef struct {
    uint64_t words[48];
} counts_state;

/* Forgets everything. */
int counts_start(const kg_model *model, counts_state *state);

/* Before a deep sleep, seal the state and copy it to RTC memory or flash. On waking, copy it back
 * and resume. That returns KG_OK; or, if the bytes are not those sealed for this model, it starts
 * afresh and returns KG_NETWORK_AFRESH. */
int counts_seal(const kg_model *model, counts_state *state);
int counts_resume(const kg_model *model, counts_state *state);

/* How long a count was counted for: in steps, times 1e5. */
#define COUNTS_EXPOSURE(value) ((kg_value)((value) * 1e5 + 0.5))
#define COUNTS_USUAL_EXPOSURE ((kg_value)100000)

/* Takes any known sensor's count for a step. Each count once, and steps in order.
 * Returns KG_NETWORK_DOUBTED or KG_NETWORK_STUCK for a count that is not believed. */
int counts_observe(const kg_model *model, counts_state *state, kg_value time, uint32_t sensor, kg_value count, kg_value exposure);

/* A served sensor's count in a step to come. `mean` and `std` are times KG_COUNTS_ONE. */
int counts_forecast(const kg_model *model, const counts_state *state, kg_value time, uint32_t sensor, kg_value exposure, kg_counts_result *result);

#ifdef __cplusplus
}
#endif
#endif
