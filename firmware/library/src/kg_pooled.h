/* Private to the runtime: forecasts a sensor's reading by a regression whose weights all sensors
 * share (it is "pooled"), on recent residuals from the profile, the usual reading at that time.
 * trainer/network/pooled gives the method in floats, and its layout.py defines each name.
 * codegen/network/integer_pooled.py gets the same bits; docs/internals/forecasters.md has the words.
 *
 * Each sensor has a fault state, which classifies its readings, and a level state, with running
 * statistics of the accepted ones. A forecast is a regression on those.
 * A node that serves only unmeasured places has no horizons, and keeps only the fault states. */
#ifndef KG_POOLED_H
#define KG_POOLED_H

#include "kg_network_layout.h"

/* The last words: the reals that all sensors share, and then three counts. */
enum {
    KG_RULE_PROPORTIONAL, KG_RULE_FLOOR, KG_RULE_CEILING, KG_RULE_OUTLIER_THRESHOLD,
    KG_RULE_QUICK, KG_RULE_MEDIUM, KG_RULE_SLOW, KG_RULE_LEVEL_MEMORY, KG_RULE_DAILY_GAIN,
    KG_RULE_USUAL_ERROR, KG_RULE_RARE_ERROR, KG_RULE_USUAL_LEVEL, KG_RULE_USUAL_RESIDUAL, KG_RULES
};

/* A sensor's trained parameters. CORRELATED and LEADING are its two groups of neighbours. */
enum {
    KG_PARAM_SCALE, KG_PARAM_TYPICAL, KG_PARAM_COUNT_OFFSET, KG_PARAM_POISSON_VARIANCE,
    KG_PARAM_RELATIVE_VARIANCE, KG_PARAM_RESIDUAL_VARIANCE, KG_PARAM_SLOW_RANGE,
    KG_PARAM_REPEAT_EVIDENCE, KG_PARAM_LIMIT_EVIDENCE, KG_PARAM_INITIAL_ERROR,
    KG_PARAM_AUTOCORRELATION, KG_PARAM_CORRELATED, KG_PARAM_LEADING, KG_PARAMS
};

/* A level state's reals. The first four are running means of the residual. */
enum {
    KG_STAT_LAST, KG_STAT_QUICK, KG_STAT_MEDIUM, KG_STAT_SLOW,
    KG_STAT_Z_SCORE, KG_STAT_Z_CHANGE, KG_STAT_LEVEL, KG_STAT_ERROR, KG_STATS
};
enum { KG_HALF_NEXT_STEP, KG_HALF_STATS }; /* Its 32-bit halves. */

/* A fault state's low half is the last reading. Its high half has these fields, by first bit. */
enum { KG_FAULT_VERDICT = 0, KG_FAULT_RUN = 4, KG_FAULT_ABOVE = 7, KG_FAULT_EVIDENCE = 8 };
enum { KG_NO_READING, KG_ACCEPTED, KG_CONFIRMED, KG_OUTLIER, KG_FAR_OUTLIER, KG_STUCK };

#define KG_POOLED_FEATURES 17u
#define KG_POOLED_TERMS 9u /* of the regression for the variance */
#define KG_POOLED_FIXED_GATES 3u /* A gate, from 0 to 1, blends in one set of weights. */
#define KG_POOLED_MAX_GATES 16u
#define KG_POOLED_DAILY_BINS 24u
#define KG_POOLED_STATS_WORDS 5u

/* The regression's shape and rules, and one sensor's parameters and state, unpacked. */
typedef struct {
    kg_network *network;
    uint32_t neighbours, gates, horizons;
    uint32_t params_at, neighbours_at, gates_at, rows_at, row_words; /* in the blob */
    uint32_t faults_at, stats_at, daily_at;                          /* in the state */
    uint32_t proportional;
    uint32_t verdict, evidence, run, above; /* `run` outliers in a row, too high if `above` */
    uint32_t next_step;                     /* the last accepted step plus 1, or 0 */
    kg_real last, rule[KG_RULES], param[KG_PARAMS], stats[KG_STATS];
} kg_pooled;

typedef struct {
    kg_real mean, variance; /* of a working sensor's reading */
    kg_real stuck_value;    /* what a stuck one reads */
    kg_real blend_factor;   /* from 0 to 1: a factor on its share of the learner's blend */
    kg_real floor, ceiling; /* which only a learner sets */
    uint32_t stuck;
} kg_forecast;

/* The profile as a forecast, which gets no share of the learner's blend. */
KG_INLINE void kg_forecast_of(kg_forecast *out, kg_real mean, kg_real variance)
{
    out->mean = mean;
    out->variance = variance;
    out->blend_factor = out->stuck_value = out->stuck = 0;
}

/* The blob's extent, if the engine's own words end at `end`, and any others are this regression's
 * and the learners'. */
int kg_pooled_check(kg_network *network, int extent, uint32_t end);

/* The next three are for a model with network->pooled_words words of state. */

/* Classifies a reading at the located step, given the profile there, and tracks it if it
 * is accepted. Call kg_network_move first. Returns KG_OK, KG_NETWORK_DOUBTED or KG_NETWORK_STUCK. */
int kg_pooled_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real value,
                     kg_real profile);

/* A served sensor's forecast for the located step. Returns 0, and gives none, if there are no
 * horizons or a read has failed. */
int kg_pooled_forecast(kg_network *network, const uint64_t *state, uint32_t sensor, kg_real profile,
                      kg_real profile_variance, kg_forecast *out);

/* A mean, held within the quantity's range. */
kg_real kg_pooled_in_range(kg_network *network, kg_real mean);

/* The rest is what the kg_pooled files share. */

/* Reads the shape and the rules. Returns 0 if that fails. */
int kg_pooled_begin(kg_pooled *pooled, kg_network *network);

/* Unpacks a sensor's parameters and state. With no `state`, it is as before any reading. */
void kg_pooled_load(kg_pooled *pooled, const uint64_t *state, uint32_t sensor);

/* A step's bin among the daily residuals. */
uint32_t kg_pooled_bin(const kg_pooled *pooled, uint32_t step);

/* What one unit of a feature adds to a forecast. */
kg_real kg_pooled_feature_unit(const kg_pooled *pooled, kg_real expected);

/* The baseline: `profile` at the sensor's level. And (value - its typical reading) / residual unit. */
kg_real kg_pooled_at_level(const kg_pooled *pooled, kg_real profile);
kg_real kg_pooled_z_score(const kg_pooled *pooled, kg_real value);

/* The state as 32-bit halves, the low one first. */
uint32_t kg_pooled_half(const uint64_t *state, uint32_t word, uint32_t half);
void kg_pooled_set_half(uint64_t *state, uint32_t word, uint32_t half, uint32_t value);

/* A real in one word, as a blob has them: to 23 bits. Sizes beyond its exponent become 0, or the
 * largest. */
uint32_t kg_pooled_pack(kg_real x);
kg_real kg_pooled_unpack(uint32_t word);

kg_real kg_pooled_minus(kg_real a, kg_real b);
kg_real kg_pooled_min(kg_real a, kg_real b);
kg_real kg_pooled_max(kg_real a, kg_real b);
kg_real kg_pooled_lerp(kg_real mean, kg_real value, kg_real share); /* mean + (value - mean) share */
kg_real kg_pooled_square(kg_real x);
kg_real kg_pooled_fourth(kg_real x, kg_real unit); /* (x / unit)^4 */

KG_INLINE kg_real kg_pooled_abs(kg_real x)
{
    return kg_real_positive(x) ? x : kg_real_negate(x);
}

/* A whole number from 2^bits to under 2^(bits + 1), as a constant. */
#define KG_WHOLE(value, bits) KG_REAL((uint32_t)(value) << (29 - (bits)), (bits) - 29)

#endif
