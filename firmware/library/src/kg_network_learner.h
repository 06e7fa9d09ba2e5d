/* Private to the runtime: a forecaster of one sensor that keeps learning (a "learner"), in blobs of
 * version 3. It blends an iterated autoregression, a "direct" regression for each horizon, and the
 * last value. The profile is the usual value at a time of the week.
 * trainer/network/learner/layout.py says what each number is, and that package gives the method and
 * the constants' reasons. Each function here does the operations of its counterpart there, in the
 * same order, so that codegen/network/integer_learner.py gets the same bits. */
#ifndef KG_NETWORK_LEARNER_H
#define KG_NETWORK_LEARNER_H

#include "kg_math.h"
#include "kg_pooled.h"

/* One call's view of a served sensor's learner. */
typedef struct {
    kg_network *network;
    kg_reader *reader; /* the network's */
    const uint64_t *state;
    uint64_t *changed; /* the same, if the call may change it */
    uint32_t rest_days, root, inputs, rows, learns_from; /* rows of direct weights; 0: untrained */
    uint32_t constants_at, direct_at, profile_at, initial_at, size; /* in the blob */
    uint32_t inputs_at, state_at;                                   /* in the state, in halves */
    uint32_t started; /* 0 while its numbers are still those in the blob */
    uint32_t has_reading, last; /* whether it has taken one, and the last one's step */
    uint32_t longest; /* the longest horizon, in steps */
} kg_learner;

/* The words of state that the learners take; 0 if there are none, or they do not fit the blob. */
uint32_t kg_learner_state_words(kg_network *network);

/* The rest are for a model with network->learner_words of state. */

/* Takes a reading of the located step. Call kg_network_move first. Returns its flags. */
int kg_learner_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real reading,
                       kg_real exposure);

/* Turns the pooled regression's forecast, or the profile's, into the blend. */
void kg_learner_forecast(kg_network *network, const uint64_t *state, uint32_t sensor,
                         kg_real exposure, kg_forecast *out);

/* Sets only the forecast's floor and ceiling. */
void kg_learner_limits(kg_network *network, const uint64_t *state, uint32_t sensor,
                       kg_forecast *out);

/* Takes the inputs of the located step. */
int kg_learner_inputs(kg_network *network, uint64_t *state, uint32_t ahead, const kg_value *values,
                      uint32_t count);

#ifdef KG_LEARNER_INSIDE /* What the learner's own files share. */

enum { LAGS = 5, CONSTANT_FEATURE = 4, FEATURES = 5 + LAGS, DIRECT_WEIGHTS = FEATURES + 2 };
enum { EVERY_HORIZON = 24, BINS = 24, HORIZONS = 6, TRIALS = 3, EVENT_STEPS = 12 };
enum { X_PROFILE_CHANGE, X_LAST_PROFILE_CHANGE, X_FAST, X_LEVEL }; /* The first features. */
enum { SPIKE, SLOW_DEPARTURE };                                    /* The alarm's standard scores. */
enum { KNOTS = 7, DAY_PARTS = 4, CURVE = KNOTS * (1 + DAY_PARTS) }; /* an input's effect curve */
enum { VALUE, PROFILE, PROFILE_CHANGE, FAST, LEVEL, CHANGES, PATH = CHANGES + LAGS }; /* history */
enum { AGE = PATH, FIRST_VALUE, DIRECT, TRIAL = DIRECT + 2 }; /* a path run on, to be scored */
enum { TO_DIRECT = 0, TO_LAST = 2, VARIANCE = 4, SCORED, SCORE }; /* a horizon's running sums */
enum { SIGNAL_MEAN, SIGNAL_VARIANCE, THRESHOLD, PEAK, SIGNAL }; /* of each of those scores */
enum { GAIN, EFFECT_MEAN, EFFECT_VARIANCE, EFFECT }; /* of an input's effect */
enum { GIVEN, SMOOTHED, STALENESS, INPUT }; /* an input: its value, running mean and age */
enum { /* The state, after the path of the readings. A name in _AT starts a block. */
    COUNT = PATH, MEAN, LEVEL_LAG, VOLATILITY, LARGEST_ERROR, LARGEST_CHANGE, REJECTED, OUTLIER_VARIANCE,
    READING, FLOOR, CEILING, TOTAL, REPEATS, LONGEST_RUN, RESTING, DEPARTURE, LAST_EFFECT, QUIET,
    SIGNALS_AT,
    LOWEST = SIGNALS_AT + 2 * SIGNAL, HIGHEST, RECORD_THRESHOLD, LARGEST_SPIKE,
    TRIALS_AT,
    LEVEL_VARIANCE = TRIALS_AT + DIRECT, /* in a place that the first trial does not use */
    SCORES_AT = TRIALS_AT + TRIALS * TRIAL,
    TO_UNCHANGED_AT = SCORES_AT + HORIZONS * SCORE,
    WEIGHTS_AT = TO_UNCHANGED_AT + 2,
    FACTOR_AT = WEIGHTS_AT + FEATURES,
    CORRECTIONS_AT = FACTOR_AT + FEATURES * (FEATURES + 3) / 2,
    DAYS_AT = CORRECTIONS_AT + 2 * BINS,
    RATIOS_AT = DAYS_AT + 2 * BINS,
    EFFECTS_AT = RATIOS_AT + BINS
};
enum { /* The trained constants. The learner works on (reading - ORIGIN) * SCALE, or its root. */
    ORIGIN, SCALE, INVERSE_FREEDOM, ALARM_DECAY, POOLED_SHARE, TRAINED_COUNT, PER_PERIOD, BIN_SHARE,
    LEVEL_RATE, CURVES_AT
};

/* A step, its place in the calendar, and the bins to either side of its time of day. */
typedef struct {
    uint32_t step, day, slot, weekday, first, second;
    kg_real share; /* of the second bin */
} kg_calendar;

/* n / 2^shift as a constant, for n from 1 to 63. */
#define BITS(n) ((n) > 31 ? 5 : (n) > 15 ? 4 : (n) > 7 ? 3 : (n) > 3 ? 2 : (n) > 1)
#define DYADIC(n, shift) KG_REAL((uint32_t)(n) << (29 - BITS(n)), BITS(n) - 29 - (shift))
#define ONE KG_REAL_ONE
#define NO_LIMIT KG_REAL(1 << 29, 71) /* 2^100, for infinity */
#define RECENT_RATE DYADIC(5, 6) /* a memory of about 12 steps */

/* The formulas are long, so their operations have short names. */
#define add kg_learner_add
#define times kg_learner_times
#define ratio kg_learner_ratio
#define plus_product kg_learner_plus_product
#define lerp kg_learner_lerp
#define minimum kg_learner_min
#define maximum kg_learner_max
#define less kg_learner_less
#define clip kg_learner_clip
#define whole kg_learner_whole
#define get kg_learner_get
#define constant kg_learner_constant

kg_real add(kg_real a, kg_real b);
kg_real times(kg_real a, kg_real b);
kg_real ratio(kg_real a, kg_real b); /* 0 if b is 0 */
kg_real plus_product(kg_real sum, kg_real a, kg_real b);
int less(kg_real a, kg_real b);
kg_real minimum(kg_real a, kg_real b);
kg_real maximum(kg_real a, kg_real b);
kg_real lerp(kg_real a, kg_real b, kg_real share); /* a + (b - a) share */
kg_real clip(kg_real value, kg_real low, kg_real high);
kg_real whole(uint32_t value); /* an integer as a kg_real */

KG_INLINE uint32_t magnitude(uint32_t mantissa)
{
    return (int32_t)mantissa < 0 ? 0u - mantissa : mantissa;
}

KG_INLINE kg_real absolute(kg_real x)
{
    return KG_REAL(magnitude((uint32_t)x), x >> 32);
}

KG_INLINE kg_real minus(kg_real a, kg_real b)
{
    return add(a, kg_real_negate(b));
}

KG_INLINE kg_real square(kg_real x)
{
    return times(x, x);
}

/* The state's 32-bit halves, low half first. The lx106 can address them as they lie. */
#ifdef KG_XTENSA_ASSEMBLY
typedef uint32_t __attribute__((may_alias)) kg_half;
#define HALF(state, half) (((const kg_half *)(state))[half])
#define SET_HALF(state, half, word) (((kg_half *)(state))[half] = (word))
#else
#define HALF(state, half) kg_pooled_half(state, 0, half)
#define SET_HALF(state, half, word) kg_pooled_set_half(state, 0, half, word)
#endif

kg_real kg_learner_at(const kg_learner *learner, uint32_t half); /* of the whole state */
kg_real get(const kg_learner *learner, uint32_t index); /* a number of this sensor's state */
kg_real constant(const kg_learner *learner, uint32_t index); /* one of its trained constants */

/* Finds the sensor's numbers, or returns 0 after a failed read. The .c files explain the rest. */
int kg_learner_begin(kg_learner *learner, kg_network *network, const uint64_t *state,
                     uint32_t sensor);
uint32_t kg_learner_horizon(const kg_learner *learner, uint32_t k);
void kg_learner_seek(const kg_learner *learner, kg_calendar *when, uint32_t step);
void kg_learner_next(const kg_learner *learner, kg_calendar *when);
kg_real kg_learner_profile(const kg_learner *learner, const kg_calendar *when);
kg_real kg_learner_variance_ratio(const kg_learner *learner, const kg_calendar *when);
int kg_learner_is_stuck(const kg_learner *learner);
int kg_learner_is_total(const kg_learner *learner);

/* The inputs' effect on the forecast. With `ahead`, inputs given in advance may serve. */
kg_real kg_learner_effect(const kg_learner *learner, const kg_calendar *when, uint32_t ahead,
                          kg_real *effects, kg_real *variance);

void kg_learner_load(const kg_learner *learner, kg_real *path, uint32_t start);
void kg_learner_features(const kg_real *path, kg_real profile, kg_real *x);
kg_real kg_learner_next_change(const kg_learner *learner, const kg_real *x);
void kg_learner_extend(kg_real *path, kg_real change, kg_real profile, kg_real level_rate);
void kg_learner_iterate(const kg_learner *learner, kg_real *path, kg_real profile);
kg_real kg_learner_direct_from(const kg_learner *learner, const kg_real *path, uint32_t steps);
kg_real kg_learner_direct_to(const kg_learner *learner, uint32_t steps, kg_real profile);
kg_real kg_learner_share(const kg_learner *learner, uint32_t sums);

#endif
#endif
