/* The reckoning engine: a tag's step, from its accelerometer, its magnetometer and its speed.
 *
 * It applies the rule that `kriglet reckon` used on the training samples: the same calibration, the
 * same running mean, and the same orientation. So its steps are what kg_track_step expects. Call it
 * at the rate of those samples. The running mean looks only backwards, so the direction is that of
 * half its length ago. */
#ifndef KG_RECKON_H
#define KG_RECKON_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

/* Angles are microdegrees. Lengths are micrometres and times microseconds, as in kg_track.h. */
#define KG_RECKON_DEGREE 1000000

/* The words of state for a running mean of so many samples. All zeros is a fresh start. The state
 * holds no pointer, and no content can make a call unsafe. */
#define KG_RECKON_MOST_SAMPLES 680u
#define KG_RECKON_STATE_WORDS(samples) (8u + 3u * (samples))

extern const kg_engine kg_reckon_engine;

/* The sensors are given as they read, before any calibration or change of sign, in the order of the
 * training columns, and each times the power of ten that the model's header names. */
typedef struct {
    kg_value elapsed; /* Since the last sample. */
    kg_value speed;   /* Along the tag's forward axis, in micrometres a second. */
    kg_value accelerometer[3], magnetometer[3];
} kg_reckon_sample;

typedef struct {
    kg_value east, north; /* Moved since the last sample. */
    int32_t heading;      /* Clockwise from true north, from 0 to under 360 degrees. */
    int32_t pitch;        /* Above the horizon. */
} kg_reckon_step;

/* Forgets every sample. */
void kg_reckon_reset(uint32_t *state);

/* Takes the next sample. After a gap longer than the model's, the step is 0 and the running mean
 * starts afresh. KG_ERROR_ARGUMENT, and nothing changes, if the time or the speed is negative, or if
 * `state_words` is too few for this model. */
int kg_reckon(const kg_model *model, uint32_t *state, uint32_t state_words,
              const kg_reckon_sample *sample, kg_reckon_step *step);

#ifdef __cplusplus
}
#endif
#endif
