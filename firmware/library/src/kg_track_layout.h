/* Private to the runtime: the constants and state of the Kalman filter that finds a tracking tag
 * from dead-reckoned steps and GPS fixes. The "current" is the velocity that the steps miss. */
#ifndef KG_TRACK_LAYOUT_H
#define KG_TRACK_LAYOUT_H

#include "kg_filter.h"

/* The blob's words. TagModel in trainer/tracks/tag/filter.py defines them. A model that does not
 * learn from its fixes ends at GPS_VARIANCE, and the rest count as 0. */
enum {
    GAIN,         /* multiplies a reckoned step */
    TURN,         /* the share of a step that is added to its right */
    RATE,         /* 1 / the current's correlation time */
    WANDER,       /* the Brownian variance in that time */
    CURRENT,      /* the variance of the current times that time */
    GPS_VARIANCE, /* of a fix that states none */
    PLAIN_CONSTANTS,
    GAIN_VARIANCE = PLAIN_CONSTANTS, /* the prior's, for the error in GAIN and TURN */
    GAIN_DISTANCE,                   /* over which that error is forgotten */
    SLIP,                            /* the variance added by a unit of distance */
    SHARED_VARIANCE,                 /* of an error common to all fixes */
    LIVELINESS,                      /* ACTIVITY is 1 + this * (unreckoned speed)^2 */
    MOST_EXTRA_ACTIVITY,
    DISTRUST, /* the share of an outlier's squared miss that is added to its variance */
    CONSTANTS
};

/* The state's cells. Pairs are east then north. x is the time since the last fix times RATE, and
 * a = 1 - exp(-x). */
enum {
    FIXES,   /* 0 before the first fix; then 1 + the fixes refused in a row */
    ELAPSED, /* since the last fix, and the steps since then */
    RECKONED,
    ANCHOR = RECKONED + 2, /* the last fix */
    SCALE = ANCHOR + 2,    /* nanodegrees in a micrometre there */
    FILTER = SCALE + 2,    /* for each axis: the means of offset and current, D0, U01 and D1 */
    MOTION = FILTER + 10,  /* for each axis: nanodegrees for 1, a, a step east and a step north */
    VAR_TERMS = MOTION + 8, /* the variance for 1, a, a^2 and x - a */
    OWN_RATE = VAR_TERMS + 4,
    DISTANCE, /* the lengths of those steps, summed */
    ACTIVITY, /* multiplies WANDER and CURRENT until the next fix */
    LEARNT,   /* what the fixes have added to the gain and to the turn */
    LEARNT_VARIANCE = LEARNT + 2,
    OWN_GAIN_VARIANCE, /* OWN_: copies of the blob's words, so that a step reads none */
    OWN_GAIN_DISTANCE,
    OWN_SLIP,
    OWN_SHARED_VARIANCE,
    CELLS
};

/* Within an axis's FILTER, whose covariance is U D U', and within its MOTION. */
enum { OFFSET_MEAN, CURRENT_MEAN, OFFSET_VARIANCE, COUPLING, CURRENT_VARIANCE };
enum { PER_ONE, PER_A, PER_EAST, PER_NORTH, PER_AXIS };

/* What the time and the steps since the last fix have done. */
typedef struct {
    kg_real a, rest;  /* rest = x - a */
    kg_real steps[2]; /* their sum */
    kg_real moved[2]; /* nanodegrees from the last fix */
    kg_real variance;
    /* Only for a tag that learns: */
    kg_real slipped;       /* the variance that the distance has added */
    kg_real own_variance;  /* all but the gain's part and the shared error */
    kg_real gain_variance; /* as of now */
    kg_real kept;          /* the share of LEARNT that still holds */
} forecast;

KG_INLINE kg_real plus(kg_real sum, kg_real a, kg_real b) /* sum + a * b */
{
    return kg_real_add(sum, kg_real_multiply(a, b));
}

/* Adds the learnt gain and turn, and their variance, to a forecast. */
void kg_track_predict_gain(const uint64_t *cells, forecast *ahead);

/* A fix's variance, made larger if its miss, which is in `moved`, is over 8 variances. */
kg_real kg_track_inflated_variance(kg_real distrust, kg_real variance, const forecast *ahead);

/* The Kalman update of the gain by a fix's miss, in `moved`. Leaves the unexplained part there. */
void kg_track_update_gain(uint64_t *cells, kg_real variance, forecast *ahead);

/* The factor on the process noise after a fix that lies `apart` nanodegrees from the last. */
kg_real kg_track_activity(const kg_real *constants, const uint64_t *cells, const kg_value *apart,
                          kg_real variance);

#endif
