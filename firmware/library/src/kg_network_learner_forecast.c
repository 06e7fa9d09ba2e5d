/* A sensor's forecast mean and variance from its online forecaster. That blends an iterated
 * autoregression, a direct regression for the horizon and the last value, on z: the scaled reading,
 * or its root. The result goes back to the readings' unit, and is blended with the regression that
 * all sensors share ("pooled"). `get` reads the state, and DYADIC(n, s) is n / 2^s. combination.py
 * and steps.py in trainer/network/learner give the formulas. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

typedef struct {
    kg_real mean, long_run, variance; /* long_run: the error variance, ignoring recent errors */
} moments;

/* The residual from the profile (the usual value) after so many steps of the autoregression. */
KG_NOINLINE kg_real iterated(const kg_learner *learner, kg_real *path, uint32_t steps)
{
    kg_calendar when;
    kg_learner_seek(learner, &when, learner->last);
    for (uint32_t k = 0; k < steps && k < 2 * learner->longest; k++) {
        kg_learner_next(learner, &when);
        kg_learner_iterate(learner, path, kg_learner_profile(learner, &when));
    }
    return minus(path[VALUE], path[PROFILE]);
}

/* The error variance between horizons k - 1 and k, each shrunk toward a random walk's. */
KG_NOINLINE kg_real variance_at(const kg_learner *learner, uint32_t k, kg_real share)
{
    kg_real few = add(ratio(DYADIC(4, 0), get(learner, SCORES_AT + SCORED)), ONE);
    kg_real upper = times(get(learner, SCORES_AT + VARIANCE), few), lower = upper;
    for (uint32_t j = 1; share && j <= k; j++) {
        kg_real scored = get(learner, SCORES_AT + j * SCORE + SCORED);
        lower = upper;
        kg_real prior = ratio(times(lower, whole(2 * kg_learner_horizon(learner, j))),
                              whole(kg_learner_horizon(learner, j - 1)));
        upper = ratio(add(times(get(learner, SCORES_AT + j * SCORE + VARIANCE), scored), prior),
                      add(scored, DYADIC(2, 0)));
    }
    return lerp(lower, upper, share);
}

/* Makes z a mixture in which `other` has this share. */
KG_NOINLINE void mix(moments *z, kg_real other, kg_real share)
{
    kg_real gap = minus(other, z->mean);
    z->mean = plus_product(z->mean, gap, share);
    z->variance = plus_product(z->variance, times(square(gap), share), minus(ONE, share));
}

/* Whether this hour has been seen only on the other type of day, whose profile it then has. */
KG_NOINLINE int is_borrowed(const kg_learner *learner, const kg_calendar *when)
{
    uint32_t day_type = learner->rest_days >> when->weekday & 1, own = DAYS_AT + when->first;
    return !get(learner, own + day_type * BINS) && get(learner, own + (1 - day_type) * BINS);
}

/* The moments of z. Shares and variances are interpolated between the scored horizons. Large recent
 * errors widen every horizon, and small ones narrow only the near ones. */
KG_NOINLINE void blended(const kg_learner *learner, const kg_calendar *when, kg_real effect_change, moments *z)
{
    uint32_t gap = when->step - learner->last, steps = gap ? gap : 1, k = 1;
    while (k < HORIZONS - 1 && kg_learner_horizon(learner, k) < steps) {
        k++;
    }
    uint32_t below = kg_learner_horizon(learner, k - 1), above = kg_learner_horizon(learner, k);
    kg_real path[PATH], profile = kg_learner_profile(learner, when);
    kg_real share = ratio(whole((steps < above ? steps : above) - below), whole(above - below));
    kg_learner_load(learner, path, 0);
    kg_real last = path[VALUE], other = add(kg_learner_direct_from(learner, path, steps),
                                            kg_learner_direct_to(learner, steps, profile));
    z->mean = add(iterated(learner, path, gap), profile);
    z->variance = 0;
    for (uint32_t blend = TO_DIRECT; blend <= TO_LAST; blend += TO_LAST, other = last) {
        uint32_t own = SCORES_AT + k * SCORE + blend;
        kg_real part = kg_learner_share(learner, own - SCORE);
        mix(z, other, share ? lerp(part, kg_learner_share(learner, own), share) : part);
    }
    if (steps == 1 && effect_change) {
        mix(z, add(z->mean, effect_change), kg_learner_share(learner, TO_UNCHANGED_AT));
    }
    if (is_borrowed(learner, when)) { /* The profile is in doubt, so lean on the last value. */
        mix(z, last, ratio(clip(get(learner, WEIGHTS_AT), 0, ONE), times(whole(steps), DYADIC(2, 0))));
    }
    z->long_run = times(variance_at(learner, k, share), kg_learner_variance_ratio(learner, when));
    kg_real excess = minus(get(learner, VOLATILITY), ONE);
    excess = kg_real_positive(excess) ? times(excess, DYADIC(3, 2))
                                      : ratio(times(excess, DYADIC(8, 0)), whole(steps + 9));
    z->variance = plus_product(z->variance, z->long_run, add(excess, DYADIC(17, 4)));
    if (!get(learner, SCORES_AT + SCORED)) { /* No forecast has been scored yet. */
        z->variance = add(z->variance, add(square(z->mean), ONE));
    }
    z->mean = gap ? z->mean : last;
}

/* A reading's variance, from the moments of z. For a root, Var z^2 = 4 m^2 v + 2 v^2. */
KG_NOINLINE kg_real in_readings(const kg_learner *learner, kg_real mean, kg_real variance)
{
    if (learner->root) {
        variance = times(times(variance, DYADIC(2, 0)), add(times(square(mean), DYADIC(2, 0)), variance));
    }
    return ratio(absolute(variance), square(constant(learner, SCALE)));
}

/* Blends the forecast, in the readings' unit, into the pooled one in `out`, whose share fades as 4
 * T / (3 T + readings so far), for T readings in training. */
KG_NOINLINE void blend(const kg_learner *learner, kg_real exposure, kg_forecast *out)
{
    kg_calendar when;
    moments z;
    kg_real effects[KG_NETWORK_MAX_INPUTS], input_variance;
    kg_learner_seek(learner, &when, learner->network->step);
    kg_real effect = kg_learner_effect(learner, &when, 1, effects, &input_variance);
    blended(learner, &when, minus(get(learner, LAST_EFFECT), effect), &z);
    kg_real own = z.mean = add(z.mean, effect), bias = 0;
    z.variance = add(z.variance, input_variance);
    if (learner->root) {
        z.mean = maximum(z.mean, 0);
        own = square(z.mean);
        if (when.step > learner->last) {
            own = add(own, z.long_run);
            bias = ratio(minus(z.long_run, z.variance), constant(learner, SCALE));
        }
    }
    own = times(add(ratio(own, constant(learner, SCALE)), constant(learner, ORIGIN)), exposure);
    kg_real variance = plus_product(in_readings(learner, z.mean, z.variance), bias, bias);
    variance = plus_product(times(times(variance, exposure), exposure), own, maximum(minus(ONE, exposure), 0));
    kg_real trained = constant(learner, TRAINED_COUNT);
    kg_real fresh = ratio(times(trained, DYADIC(4, 0)), add(times(trained, DYADIC(3, 0)), get(learner, COUNT)));
    kg_real share = times(times(constant(learner, POOLED_SHARE), out->blend_factor), fresh);
    out->mean = lerp(own, out->mean, share);
    out->variance = add(lerp(variance, out->variance, share),
                            in_readings(learner, z.mean, get(learner, OUTLIER_VARIANCE)));
}

/* The limits that the readings have kept to. A running total cannot fall below its last value. */
KG_NOINLINE void set_limits(const kg_learner *learner, kg_forecast *out)
{
    out->floor = get(learner, FLOOR);
    out->ceiling = get(learner, CEILING);
    if (learner->has_reading && learner->last <= learner->network->step && kg_learner_is_total(learner) &&
        less(whole(learner->network->period + EVENT_STEPS), get(learner, COUNT))) {
        out->floor = maximum(out->floor, minimum(get(learner, TOTAL), get(learner, READING)));
    }
}

void kg_learner_limits(kg_network *network, const uint64_t *state, uint32_t sensor,
                       kg_forecast *out)
{
    kg_learner learner;
    if (kg_learner_begin(&learner, network, state, sensor)) {
        set_limits(&learner, out);
    }
}

void kg_learner_forecast(kg_network *network, const uint64_t *state, uint32_t sensor,
                         kg_real exposure, kg_forecast *out)
{
    kg_learner learner;
    if (!kg_learner_begin(&learner, network, state, sensor)) {
        return;
    }
    if (learner.has_reading && learner.last <= network->step) {
        blend(&learner, exposure, out);
    }
    set_limits(&learner, out);
    out->mean = clip(out->mean, out->floor, out->ceiling);
    out->stuck = (uint32_t)kg_learner_is_stuck(&learner);
    out->stuck_value = get(&learner, READING);
}
