/* The model "compass" (reckoning), written by kriglet. Export again instead of editing.
 *
 * A tag's step, from its raw samples and its speed. kg_reckon.h is the manual.
 *
 * accelerometer: "ax", "ay", "az", each times 10^0
 * magnetometer: "mx", "my", "mz", each times 10^0
 */
#ifndef COMPASS_MODEL_H
#define COMPASS_MODEL_H

#include "kg_reckon.h"

#if KG_BLOB_VERSION < 2
#error "This model needs a newer kriglet runtime: use the one exported with it."
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define COMPASS_MODEL_ID 0x2099d46fff1aed44ull
#define COMPASS_BLOB_WORDS 29u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t compass_blob[COMPASS_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int compass_open(kg_model *model);

/* Microseconds between the training samples, and their median speed in micrometres a second. */
#define COMPASS_INTERVAL INT64_C(100000)
#define COMPASS_SPEED INT64_C(2000000)

typedef struct {
    uint32_t words[KG_RECKON_STATE_WORDS(5)];
} compass_state;
typedef kg_reckon_sample compass_sample;
typedef kg_reckon_step compass_step;

/* Forgets every sample. A zeroed state needs no reset. */
void compass_reset(compass_state *state);

/* Takes the next sample, and gives the step since the last. Returns KG_OK or an error. */
int compass_reckon(const kg_model *model, compass_state *state, const compass_sample *sample,
    compass_step *step);

#ifdef __cplusplus
}
#endif
#endif
