/* A learner's forecast: the blend of its three, and of that with the pooled regression's. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

typedef struct {
    kg_real mean, usual, variance;
} moments;

KG_NOINLINE kg_real iterated(const kg_learner *learner, kg_real *path, uint32_t steps)
{
    kg_moment moment;
    kg_learner_seek(learner, &moment, learner->last);
    for (uint32_t k = 0; k < steps && k < 2 * learner->longest; k++) {
        kg_learner_next(learner, &moment);
        kg_learner_iterate(learner, path, kg_learner_profile(learner, &moment));
    }
    return minus(path[VALUE], path[PROFILE]);
}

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
    return between(lower, upper, share);
}

/* Makes z a mixture in which `other` has this share. */
KG_NOINLINE void mix(moments *z, kg_real other, kg_real share)
{
    kg_real gap = minus(other, z->mean);
    z->mean = plus_product(z->mean, gap, share);
    z->variance = plus_product(z->variance, times(square(gap), share), minus(ONE, share));
}

KG_NOINLINE int is_borrowed(const kg_learner *learner, const kg_moment *moment)
{
    uint32_t day_type = learner->rest_days >> moment->weekday & 1, own = DAYS_AT + moment->first;
    return !get(learner, own + day_type * BINS) && get(learner, own + (1 - day_type) * BINS);
}

KG_NOINLINE void blended(const kg_learner *learner, const kg_moment *moment, kg_real held, moments *z)
{
    uint32_t gap = moment->step - learner->last, steps = gap ? gap : 1, k = 1;
    while (k < HORIZONS - 1 && kg_learner_horizon(learner, k) < steps) {
        k++;
    }
    uint32_t below = kg_learner_horizon(learner, k - 1), above = kg_learner_horizon(learner, k);
    kg_real path[PATH], profile = kg_learner_profile(learner, moment);
    kg_real share = ratio(whole((steps < above ? steps : above) - below), whole(above - below));
    kg_learner_load(learner, path, 0);
    kg_real last = path[VALUE], other = add(kg_learner_direct_from(learner, path, steps),
                                            kg_learner_direct_to(learner, steps, profile));
    z->mean = add(iterated(learner, path, gap), profile);
    z->variance = 0;
    for (uint32_t blend = TO_DIRECT; blend <= TO_LAST; blend += TO_LAST, other = last) {
        uint32_t own = SCORES_AT + k * SCORE + blend;
        kg_real part = kg_learner_share(learner, own - SCORE);
        mix(z, other, share ? between(part, kg_learner_share(learner, own), share) : part);
    }
    if (steps == 1 && held) {
        mix(z, add(z->mean, held), kg_learner_share(learner, TO_HELD_AT));
    }
    if (is_borrowed(learner, moment)) {
        mix(z, last, ratio(clip(get(learner, WEIGHTS_AT), 0, ONE), times(whole(steps), DYADIC(2, 0))));
    }
    z->usual = times(variance_at(learner, k, share), kg_learner_spread(learner, moment));
    kg_real excess = minus(get(learner, VOLATILITY), ONE);
    excess = kg_real_positive(excess) ? times(excess, DYADIC(3, 2))
                                      : ratio(times(excess, DYADIC(8, 0)), whole(steps + 9));
    z->variance = plus_product(z->variance, z->usual, add(excess, DYADIC(17, 4)));
    if (!get(learner, SCORES_AT + SCORED)) {
        z->variance = add(z->variance, add(square(z->mean), ONE));
    }
    z->mean = gap ? z->mean : last;
}

KG_NOINLINE kg_real in_readings(const kg_learner *learner, kg_real mean, kg_real variance)
{
    if (learner->root) {
        variance = times(times(variance, DYADIC(2, 0)), add(times(square(mean), DYADIC(2, 0)), variance));
    }
    return ratio(size_of(variance), square(constant(learner, SCALE)));
}

KG_NOINLINE void blend(const kg_learner *learner, kg_real exposure, kg_outlook *outlook)
{
    kg_moment moment;
    moments z;
    kg_real effects[KG_NETWORK_MAX_INPUTS], unknown;
    kg_learner_seek(learner, &moment, learner->network->step);
    kg_real effect = kg_learner_effect(learner, &moment, 1, effects, &unknown);
    blended(learner, &moment, minus(get(learner, LAST_EFFECT), effect), &z);
    kg_real own = z.mean = add(z.mean, effect), bias = 0;
    z.variance = add(z.variance, unknown);
    if (learner->root) {
        z.mean = most(z.mean, 0);
        own = square(z.mean);
        if (moment.step > learner->last) {
            own = add(own, z.usual);
            bias = ratio(minus(z.usual, z.variance), constant(learner, SCALE));
        }
    }
    own = times(add(ratio(own, constant(learner, SCALE)), constant(learner, ORIGIN)), exposure);
    kg_real variance = plus_product(in_readings(learner, z.mean, z.variance), bias, bias);
    variance = plus_product(times(times(variance, exposure), exposure), own, most(minus(ONE, exposure), 0));
    kg_real trained = constant(learner, TRAINED_COUNT);
    kg_real fresh = ratio(times(trained, DYADIC(4, 0)), add(times(trained, DYADIC(3, 0)), get(learner, COUNT)));
    kg_real share = times(times(constant(learner, POOLED_SHARE), outlook->trust), fresh);
    outlook->mean = between(own, outlook->mean, share);
    outlook->variance = add(between(variance, outlook->variance, share),
                            in_readings(learner, z.mean, get(learner, DOUBT)));
}

KG_NOINLINE void set_limits(const kg_learner *learner, kg_outlook *outlook)
{
    outlook->floor = get(learner, FLOOR);
    outlook->ceiling = get(learner, CEILING);
    if (learner->heard && learner->last <= learner->network->step && get(learner, RISING) &&
        less(whole(learner->network->period + EVENT_STEPS), get(learner, COUNT))) {
        outlook->floor = most(outlook->floor, get(learner, READING));
    }
}

void kg_learner_limits(kg_network *network, const uint64_t *state, uint32_t sensor,
                       kg_outlook *outlook)
{
    kg_learner learner;
    if (kg_learner_begin(&learner, network, state, sensor)) {
        set_limits(&learner, outlook);
    }
}

void kg_learner_forecast(kg_network *network, const uint64_t *state, uint32_t sensor,
                         kg_real exposure, kg_outlook *outlook)
{
    kg_learner learner;
    if (!kg_learner_begin(&learner, network, state, sensor)) {
        return;
    }
    if (learner.heard && learner.last <= network->step) {
        blend(&learner, exposure, outlook);
    }
    set_limits(&learner, outlook);
    outlook->mean = clip(outlook->mean, outlook->floor, outlook->ceiling);
    outlook->stuck = (uint32_t)kg_learner_is_stuck(&learner);
    outlook->held = get(&learner, READING);
}
