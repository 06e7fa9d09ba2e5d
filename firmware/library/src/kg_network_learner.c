/* The parts of a sensor's online forecaster: its numbers in the blob (`constant`) and the state
 * (`get`), its profile (the usual value at that time), and two regressions. The autoregression
 * predicts the next change, and is iterated along a "path": a value, its last changes, and a fast
 * and a slow mean (LEVEL) of its residual from the profile. A "direct" regression predicts one
 * horizon at once. DYADIC(n, s) is n / 2^s. trainer/network/learner has the same in floats. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

enum { REST_DAYS, ROOT, INPUTS, ROWS, LEARNS_FROM, LENGTH, TAIL_WORDS }; /* The blob's last. */

/* Sets the sensor's offsets. Returns the words of state, or 0 if the counts misfit the blob. */
KG_NOINLINE uint32_t read_shape(kg_learner *learner, kg_network *network, uint32_t sensor)
{
    kg_reader *reader = network->reader;
    uint32_t tail = reader->end - TAIL_WORDS, period = network->period;
    uint32_t inputs = learner->inputs = kg_word(reader, tail + INPUTS);
    uint32_t rows = learner->rows = kg_word(reader, tail + ROWS);
    learner->network = network;
    learner->reader = reader;
    learner->rest_days = kg_word(reader, tail + REST_DAYS);
    learner->root = kg_word(reader, tail + ROOT);
    learner->learns_from = kg_word(reader, tail + LEARNS_FROM);
    learner->longest = period < 24 ? 24 : period > 288 ? 288 : period; /* a day, within limits */
    learner->size = EFFECTS_AT + inputs * EFFECT;
    learner->direct_at = CURVES_AT + 2 * inputs * CURVE;
    learner->profile_at = learner->direct_at + rows * DIRECT_WEIGHTS;
    uint32_t constants = rows ? learner->profile_at + network->week * period : CURVES_AT;
    uint32_t each = constants + learner->size, given = 2 * (1 + inputs * INPUT);
    learner->constants_at = network->learners_at + sensor * each;
    learner->initial_at = learner->constants_at + constants;
    learner->inputs_at = 2 * (network->filter_words + network->pooled_words);
    learner->state_at = learner->inputs_at + given + sensor * (1 + learner->size) + 1;
    int fits = inputs <= KG_NETWORK_MAX_INPUTS && rows <= 2 * EVERY_HORIZON &&
               network->learners_at + network->served * each == tail;
    return fits ? (given + network->served * (1 + learner->size) + 1) / 2 : 0;
}

uint32_t kg_learner_state_words(kg_network *network)
{
    kg_learner learner;
    return network->learners_at == network->reader->end ? 0 : read_shape(&learner, network, 0);
}

int kg_learner_begin(kg_learner *learner, kg_network *network, const uint64_t *state,
                     uint32_t sensor)
{
    if (!kg_require(network->reader, read_shape(learner, network, sensor) == network->learner_words)) {
        return 0;
    }
    uint32_t head = kg_pooled_half(state, 0, learner->state_at - 1);
    learner->state = state;
    learner->started = head >> 31; /* The other bits are the last step plus 1, or 0. */
    learner->has_reading = learner->started && head << 1;
    learner->last = (head & 0x7FFFFFFFu) - 1;
    return 1;
}

/* A word's signed top 24 bits times 2 to its signed low 8: kg_pooled_unpack, with no call. */
KG_INLINE kg_real unpack(uint32_t word)
{
    uint32_t mantissa = (uint32_t)((int32_t)word >> 8), shift = kg_leading_zeros(magnitude(mantissa)) - 2;
    return mantissa ? KG_REAL(mantissa << shift, (uint32_t)((int32_t)(word << 24) >> 24) - shift) : 0;
}

KG_SHARED kg_real kg_learner_at(const kg_learner *learner, uint32_t half)
{
    return unpack(HALF(learner->state, half));
}

KG_SHARED kg_real get(const kg_learner *learner, uint32_t index)
{
    return learner->started ? unpack(HALF(learner->state, learner->state_at + index))
                            : kg_real_at(learner->reader, learner->initial_at + index);
}

KG_SHARED kg_real constant(const kg_learner *learner, uint32_t index)
{
    kg_reader *reader = learner->reader;
    index += learner->constants_at;
    return index < reader->mapped ? unpack(kg_load(reader->source->words + index)) : kg_real_at(reader, index);
}

/* The steps ahead at which forecasts are scored: 1, 3, 6, 12, and two more up to a day. */
uint32_t kg_learner_horizon(const kg_learner *learner, uint32_t k)
{
    uint32_t quarter = learner->longest / 4;
    return k < 4 ? (k ? 3u << (k - 1) : 1) : k > 4 ? learner->longest : quarter > 18 ? quarter : 18;
}

/* The time-of-day bins to either side of a step, and the second's share in interpolating. */
KG_NOINLINE void find_bins(const kg_learner *learner, kg_calendar *when)
{
    uint32_t period = learner->network->period, bins = period < BINS ? period : BINS, rest = 0;
    when->first = period > BINS ? kg_network_divide(&rest, when->slot * BINS, period) : when->slot;
    when->second = when->first + 1 < bins ? when->first + 1 : 0;
    when->share = rest ? times(constant(learner, PER_PERIOD), whole(rest)) : 0;
}

void kg_learner_seek(const kg_learner *learner, kg_calendar *when, uint32_t step)
{
    when->step = step;
    when->slot = 0;
    when->day = kg_network_divide(&when->slot, step, learner->network->period);
    when->weekday = kg_network_weekday(learner->network, when->day) & 7;
    find_bins(learner, when);
}

void kg_learner_next(const kg_learner *learner, kg_calendar *when)
{
    when->step++;
    if (++when->slot == learner->network->period) {
        when->slot = 0;
        when->weekday = kg_network_weekday(learner->network, ++when->day) & 7;
    }
    find_bins(learner, when);
}

KG_NOINLINE kg_real from_bins(const kg_learner *learner, const kg_calendar *when, uint32_t table)
{
    kg_real first = get(learner, table + when->first);
    return when->share ? lerp(first, get(learner, table + when->second), when->share) : first;
}

/* The trained profile, plus the correction that has been learnt. */
kg_real kg_learner_profile(const kg_learner *learner, const kg_calendar *when)
{
    uint32_t day_type = learner->rest_days >> when->weekday & 1;
    uint32_t at = learner->profile_at + when->weekday * learner->network->period + when->slot;
    kg_real value = from_bins(learner, when, CORRECTIONS_AT + day_type * BINS);
    return learner->rows ? add(value, constant(learner, at)) : value;
}

/* The error's variance at this time of day, relative to its mean over the day. */
kg_real kg_learner_variance_ratio(const kg_learner *learner, const kg_calendar *when)
{
    return add(from_bins(learner, when, RATIOS_AT), DYADIC(3, 6));
}

/* Whether a run of one value has over 4 + 3 times the evidence of any while the sensor worked. */
int kg_learner_is_stuck(const kg_learner *learner)
{
    kg_real limit = plus_product(DYADIC(4, 0), get(learner, LONGEST_RUN), DYADIC(3, 0));
    return constant(learner, INVERSE_FREEDOM) && less(limit, get(learner, REPEATS));
}

int kg_learner_is_total(const kg_learner *learner) /* Whether it is a running total. */
{
    return less(kg_real_negate(NO_LIMIT), get(learner, TOTAL));
}

void kg_learner_load(const kg_learner *learner, kg_real *path, uint32_t start)
{
    for (uint32_t k = 0; k < PATH; k++) {
        path[k] = get(learner, start + k);
    }
}

/* The autoregression's features x at the path's end, given the next step's profile. */
void kg_learner_features(const kg_real *path, kg_real profile, kg_real *x)
{
    kg_real residual = minus(path[VALUE], path[PROFILE]);
    x[X_PROFILE_CHANGE] = minus(profile, path[PROFILE]);
    x[X_LAST_PROFILE_CHANGE] = path[PROFILE_CHANGE];
    x[X_FAST] = minus(residual, path[FAST]);
    x[X_LEVEL] = minus(residual, path[LEVEL]);
    x[CONSTANT_FEATURE] = ONE;
    for (uint32_t k = 0; k < LAGS; k++) {
        KG_OPAQUE(k); /* or the loop becomes memcpy */
        x[CONSTANT_FEATURE + 1 + k] = path[CHANGES + k];
    }
}

/* The autoregression's weights . x, within twice the largest change of late. */
kg_real kg_learner_next_change(const kg_learner *learner, const kg_real *x)
{
    kg_real total = 0;
    for (uint32_t k = 0; k < FEATURES; k++) {
        total = plus_product(total, get(learner, WEIGHTS_AT + k), x[k]);
    }
    kg_real bound = plus_product(absolute(x[X_PROFILE_CHANGE]), get(learner, LARGEST_CHANGE), DYADIC(2, 0));
    return clip(total, kg_real_negate(bound), bound);
}

/* Appends one change to the path, and updates its two running means of the residual. */
void kg_learner_extend(kg_real *path, kg_real change, kg_real profile, kg_real level_rate)
{
    for (uint32_t k = LAGS - 1; k; k--) {
        KG_OPAQUE(k); /* or the loop becomes memmove */
        path[CHANGES + k] = path[CHANGES + k - 1];
    }
    path[CHANGES] = change;
    path[VALUE] = add(path[VALUE], change);
    path[PROFILE_CHANGE] = minus(profile, path[PROFILE]);
    path[PROFILE] = profile;
    kg_real residual = minus(path[VALUE], profile);
    path[FAST] = lerp(path[FAST], residual, DYADIC(1, 2));
    path[LEVEL] = lerp(path[LEVEL], residual, level_rate);
}

void kg_learner_iterate(const kg_learner *learner, kg_real *path, kg_real profile)
{
    kg_real x[FEATURES];
    kg_learner_features(path, profile, x);
    kg_learner_extend(path, kg_learner_next_change(learner, x), profile, constant(learner, LEVEL_RATE));
}

/* Where a horizon's direct weights lie. Beyond EVERY_HORIZON steps, horizons share a row. */
KG_NOINLINE uint32_t direct_start(const kg_learner *learner, uint32_t steps)
{
    uint32_t row = (steps < learner->longest ? steps : learner->longest) - 1, rest = 0;
    if (row >= EVERY_HORIZON) {
        uint32_t stride = kg_network_divide(&rest, learner->longest - 1, EVERY_HORIZON);
        rest = 0;
        row = EVERY_HORIZON - 1 + kg_network_divide(&rest, row + 1 - EVERY_HORIZON + stride / 2, stride);
    }
    return learner->direct_at + (row < learner->rows ? row : learner->rows - 1) * DIRECT_WEIGHTS;
}

/* A direct forecast's terms from the path. kg_learner_direct_to gives the target's profile term. */
kg_real kg_learner_direct_from(const kg_learner *learner, const kg_real *path, uint32_t steps)
{
    kg_real x[FEATURES], total = 0, mean = get(learner, MEAN);
    if (!learner->rows) {
        return mean;
    }
    uint32_t start = direct_start(learner, steps);
    kg_learner_features(path, 0, x);
    for (uint32_t k = 0; k < FEATURES; k++) {
        total = plus_product(total, constant(learner, start + k), x[k]);
    }
    return plus_product(add(path[VALUE], total), constant(learner, start + FEATURES),
                        minus(path[LEVEL], mean));
}

kg_real kg_learner_direct_to(const kg_learner *learner, uint32_t steps, kg_real profile)
{
    return learner->rows
               ? times(constant(learner, direct_start(learner, steps) + FEATURES + 1), profile)
               : profile;
}

/* The least-squares share of forecast b against a: sum (b - a)(truth - a) / sum (b - a)^2. */
kg_real kg_learner_share(const kg_learner *learner, uint32_t sums)
{
    kg_real sum = plus_product(get(learner, sums), get(learner, SCORES_AT + VARIANCE), DYADIC(1, 10));
    return clip(ratio(get(learner, sums + 1), sum), 0, ONE);
}
