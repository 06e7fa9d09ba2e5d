/* The track engine: a tag's position and its uncertainty, from dead reckoning and a few fixes.
 *
 * Call kg_track_step as often as the tag reckons, and turn the GPS on when `std` passes your limit.
 * It grows with the distance moved as well as with the time. Steps are summed exactly, so give them
 * at least as often as the training path has rows. There is no map projection: it works anywhere
 * within 89 degrees of the equator, and across the 180th meridian. */
#ifndef KG_TRACK_H
#define KG_TRACK_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

/* The units: nanodegrees, micrometres and microseconds. */
#define KG_TRACK_DEGREE INT64_C(1000000000)
#define KG_TRACK_METRE INT64_C(1000000)
#define KG_TRACK_SECOND INT64_C(1000000)

/* Flags, besides KG_OUTSIDE, which here means a position beyond 89 degrees of latitude. */
enum {
    KG_TRACK_NO_FIX = 4, /* No fix yet: the position is 0, 0, and `std` is 20,000 km. */
    KG_TRACK_REFUSED = 8 /* The fix lay over 10 deviations away, and was not used. */
};

extern const kg_engine kg_track_engine;

/* What the filter remembers. All zeros is a fresh start. It holds no pointer, so it may be copied
 * to RTC memory across deep sleep, and no content can make a call unsafe. */
typedef struct {
    uint64_t cells[40];
} kg_track_state;

typedef struct {
    kg_value latitude, longitude; /* WGS 84; the longitude is within +-180 degrees. */
    kg_value std;                 /* Of the true position, along east and along north alike. */
} kg_track_position;

/* Forgets everything. */
void kg_track_reset(kg_track_state *state);

/* `elapsed` has passed since the last step, in which the tag reckons that it moved `east` and
 * `north`, with the same rule that made the training path. Each is under 2^44 in size (200 days;
 * 17,000 km), and time does not run backwards; otherwise KG_ERROR_ARGUMENT, and nothing changes. */
int kg_track_step(const kg_model *model, kg_track_state *state, kg_value elapsed, kg_value east,
                  kg_value north, kg_track_position *position);

/* A fix at the time of the last step. `std` is its own error along each axis, or 0 for the model's.
 * A third refused fix in a row is believed instead, and the filter starts afresh from it.
 * KG_ERROR_ARGUMENT if the latitude is beyond 90 degrees, or the longitude beyond 180. */
int kg_track_fix(const kg_model *model, kg_track_state *state, kg_value latitude,
                 kg_value longitude, kg_value std, kg_track_position *position);

#ifdef __cplusplus
}
#endif
#endif
