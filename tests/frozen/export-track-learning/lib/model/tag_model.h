/* The model "tag" (track), written by kriglet. Export again instead of editing.
 *
 * A tag's position, from dead-reckoned steps and occasional fixes. kg_track.h is the manual.
 * It scales each step by 1.14, adds 0.0809 of it to the right, and expects a fix to be
 * within 10.7 m (one deviation, along each axis).
 *
 * The macros convert: they are free for constants, but link floating-point code if given a variable.
 */
#ifndef TAG_MODEL_H
#define TAG_MODEL_H

#include "kg_track.h"

#if KG_BLOB_VERSION < 2
#error "This model needs a newer kriglet runtime: use the one exported with it."
#endif

#ifdef __cplusplus
extern "C" {
#endif

#define TAG_MODEL_ID 0x82972855e2f968e3ull
#define TAG_BLOB_WORDS 19u

/* The model itself. On an ESP8266 it stays in flash: read it only as whole words. */
extern const uint32_t tag_blob[TAG_BLOB_WORDS];

/* Checks the blob and prepares `model`. Call it once; it returns KG_OK or an error. */
int tag_open(kg_model *model);

#define TAG_DEGREES(value) ((kg_value)((value) * 1e9 + ((value) < 0 ? -0.5 : 0.5)))
#define TAG_METRES(value) ((kg_value)((value) * 1e6 + ((value) < 0 ? -0.5 : 0.5)))
#define TAG_SECONDS(value) ((kg_value)((value) * 1e6 + 0.5))
#define TAG_TO_DEGREES(value) ((double)(value) / 1e9)
#define TAG_TO_METRES(value) ((double)(value) / 1e6)

typedef kg_track_state tag_state;
typedef kg_track_position tag_position;

/* Forgets every fix. A zeroed state needs no reset. */
void tag_reset(tag_state *state);

/* Time has passed, and the tag reckons that it has moved. Returns KG_OK, KG_TRACK_NO_FIX before the
 * first fix, or an error. */
int tag_step(const kg_model *model, tag_state *state, kg_value elapsed, kg_value east,
    kg_value north, tag_position *position);

/* A fix at the time of the last step, with its own deviation or 0. Returns KG_OK, KG_TRACK_REFUSED
 * for a wild one, or an error. */
int tag_fix(const kg_model *model, tag_state *state, kg_value latitude,
    kg_value longitude, kg_value std, tag_position *position);

#ifdef __cplusplus
}
#endif
#endif
