/* Updates an online forecaster with a sensor's reading. A Student-t weight accepts part of the
 * one-step error, so that an outlier counts little. That part updates the autoregression, the
 * profile (the usual value by time of day), the level (the mean residual from it) and the shares
 * that blend three forecasts. Three signals may then raise an alarm. Start from `observe`.
 *
 * z is the scaled reading. A "path" is a value with its recent changes and means; a "trial" is a
 * path run on without readings, to be scored later. get and put reach the state, DYADIC(n, s) is
 * n / 2^s. trainer/network/learner has each function in floats, with its constants' reasons. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

#define ESCALATION DYADIC(4, 0) /* times an event's largest spike: a spike over this is an event */
#define MAX_SQUARE DYADIC(25, 0) /* An error counts for five deviations at most. */
#define PRECISION DYADIC(1, 20) /* Under this share of a value, a difference is rounding. */
#define RIDGE KG_REAL_HALF /* times the one-step variance: the autoregression's penalty */
#define CONSTANT_RIDGE DYADIC(5, 0)
#define GLITCH_WEIGHT DYADIC(3, 3) /* A reading of less weight is flagged as an outlier. */
#define PROFILE_DAYS DYADIC(20, 0) /* that a correction of the profile remembers */
#define HALF_AS_MUCH_AGAIN DYADIC(3, 1)

/* What is known of the reading as it is taken. */
typedef struct {
    kg_calendar when;
    uint32_t gap; /* steps since the last reading */
    kg_real z, effect, rounding, profile, variance_ratio, weight, error, change;
    kg_real path[PATH], x[FEATURES + 1]; /* x: the autoregression's features, then its target */
} update;

KG_NOINLINE void put(const kg_learner *learner, uint32_t index, kg_real value)
{
    uint32_t word = kg_pooled_pack(value);
    SET_HALF(learner->changed, learner->state_at + index, word);
}

KG_NOINLINE void increase(const kg_learner *learner, uint32_t index, kg_real by)
{
    put(learner, index, add(get(learner, index), by));
}

KG_NOINLINE void update_mean(const kg_learner *learner, uint32_t index, kg_real value, kg_real rate)
{
    put(learner, index, lerp(get(learner, index), value, rate));
}

KG_NOINLINE void store(const kg_learner *learner, uint32_t start, const kg_real *path)
{
    for (uint32_t k = 0; k < PATH; k++) {
        put(learner, start + k, path[k]);
    }
}

/* The level's smoothing rate / 2^shift, for a running mean with a longer memory. */
KG_NOINLINE kg_real slower(const kg_learner *learner, int32_t shift)
{
    return times(constant(learner, LEVEL_RATE), KG_REAL(1 << 29, -29 - shift));
}

/* max(1 / readings so far, slower(shift)): a plain mean at first, then an exponential one. */
KG_NOINLINE kg_real rate_of(const kg_learner *learner, int32_t shift)
{
    return maximum(ratio(ONE, get(learner, COUNT)), slower(learner, shift));
}

/* Recursive ridge regression with forgetting, by Givens rotations without square roots and back
 * substitution. x holds the features, then the target. */
KG_NOINLINE void learn_weights(const kg_learner *learner, kg_real *x, kg_real weight)
{
    kg_real keep = minus(ONE, minimum(slower(learner, 2), DYADIC(1, 10)));
    kg_real ridge = times(get(learner, SCORES_AT + VARIANCE), RIDGE);
    uint32_t cell = FACTOR_AT;
    for (uint32_t i = 0; i < FEATURES; i++) {
        kg_real old = times(get(learner, cell), keep), added = times(times(weight, x[i]), x[i]);
        put(learner, cell++, add(old, added));
        old = add(old, i == CONSTANT_FEATURE ? CONSTANT_RIDGE : ridge);
        kg_real scale = ratio(weight, add(old, added)), gain = times(scale, x[i]);
        kg_real negated = kg_real_negate(x[i]);
        weight = times(scale, old);
        for (uint32_t j = i + 1; j <= FEATURES; j++, cell++) {
            kg_real factor = get(learner, cell);
            x[j] = plus_product(x[j], negated, factor);
            put(learner, cell, plus_product(factor, gain, x[j]));
        }
    }
    for (uint32_t i = FEATURES; i--;) {
        cell -= FEATURES + 1 - i;
        kg_real rest = get(learner, cell + FEATURES - i);
        for (uint32_t j = i + 1; j < FEATURES; j++) {
            rest = plus_product(rest, get(learner, cell + j - i), kg_real_negate(x[j]));
        }
        put(learner, WEIGHTS_AT + i, x[i] = rest);
    }
}

/* Returns a + share (b - a), and then updates the share's least-squares sums with the truth. */
KG_NOINLINE kg_real blend(const kg_learner *learner, uint32_t sums, kg_real a, kg_real b,
                          kg_real truth, kg_real rate)
{
    kg_real gap = minus(b, a), share = kg_learner_share(learner, sums);
    update_mean(learner, sums, square(gap), rate);
    update_mean(learner, sums + 1, times(gap, minus(truth, a)), rate);
    return plus_product(a, gap, share);
}

/* A share's smoothing rate: 1 / min(forecasts scored, max(memory / steps, fewest)). */
KG_NOINLINE kg_real share_rate(kg_real scored, uint32_t memory, uint32_t steps, uint32_t fewest)
{
    uint32_t rest = 0, count = steps > 1 ? kg_network_divide(&rest, memory, steps) : memory;
    return ratio(ONE, minimum(scored, whole(count < fewest ? fewest : count)));
}

/* Updates horizon k's blend shares and error variance. `forecasts` holds the iterated, direct and
 * last-value ones, and then minus the change of the inputs' effect, or 0. */
KG_NOINLINE void score(const kg_learner *learner, uint32_t k, const kg_real *forecasts,
                       const update *now)
{
    uint32_t sums = SCORES_AT + k * SCORE, steps = kg_learner_horizon(learner, k);
    increase(learner, sums + SCORED, ONE);
    kg_real truth = k ? now->path[VALUE] : now->z, scored = get(learner, sums + SCORED);
    kg_real slow = share_rate(scored, 240, steps, 8), fast = share_rate(scored, 100, steps, 3);
    kg_real blended = blend(learner, sums + TO_DIRECT, forecasts[0], forecasts[1], truth, slow);
    blended = blend(learner, sums + TO_LAST, blended, forecasts[2], truth, fast);
    if (forecasts[3]) {
        blended = blend(learner, TO_UNCHANGED_AT, blended, add(blended, forecasts[3]), truth, slow);
    }
    update_mean(learner, sums + VARIANCE, ratio(square(minus(truth, blended)), now->variance_ratio), slow);
}

/* Drops a limit that is passed, and sums repeats as evidence of a fault. Returns 1 if repeated. */
KG_NOINLINE int note_reading(const kg_learner *learner, kg_real reading, kg_real residual)
{
    kg_real previous = get(learner, READING);
    put(learner, READING, reading);
    reading = get(learner, READING);
    if (less(reading, get(learner, FLOOR))) {
        put(learner, FLOOR, kg_real_negate(NO_LIMIT));
    }
    if (less(get(learner, CEILING), reading)) {
        put(learner, CEILING, NO_LIMIT);
    }
    if (reading != previous) {
        kg_real repeats = get(learner, REPEATS);
        if (less(get(learner, LONGEST_RUN), repeats) && !kg_learner_is_stuck(learner)) {
            put(learner, LONGEST_RUN, repeats);
            put(learner, RESTING, previous);
        }
        put(learner, REPEATS, 0);
    } else if (reading == get(learner, FLOOR)) {
        kg_real usual = get(learner, SCORES_AT + (HORIZONS - 1) * SCORE + VARIANCE);
        increase(learner, REPEATS, ratio(square(residual), add(square(residual), usual)));
    } else if (reading != get(learner, CEILING) && reading != get(learner, RESTING)) {
        increase(learner, REPEATS, ONE);
    }
    return reading == previous;
}

/* The readings are a running total, such as a meter's, until an accepted one falls. */
KG_NOINLINE void note_total(const kg_learner *learner, int may_fall)
{
    if (kg_learner_is_total(learner)) {
        kg_real reading = get(learner, READING);
        put(learner, TOTAL, may_fall || !less(reading, get(learner, TOTAL)) ? reading : kg_real_negate(NO_LIMIT));
    }
}

/* 1 / (1 + z^2 / freedom), with z the error over the sensor's largest of late. */
KG_NOINLINE kg_real student_weight(const kg_learner *learner, kg_real error, uint32_t gap, kg_real rounding)
{
    kg_real warm_up = ratio(whole(learner->network->period + 8), get(learner, COUNT));
    kg_real size = get(learner, LARGEST_ERROR), grown = absolute(error);
    size = less(rounding, size) ? size : 0;
    kg_real scale = times(times(square(size), whole(gap)), add(square(warm_up), ONE));
    if (gap == 1) {
        if (less(warm_up, ONE) && kg_real_positive(size)) {
            grown = minimum(grown, times(size, HALF_AS_MUCH_AGAIN));
        }
        put(learner, LARGEST_ERROR, maximum(minus(size, times(size, slower(learner, 6))), grown));
    }
    return ratio(ONE, add(times(ratio(square(error), scale), constant(learner, INVERSE_FREEDOM)), ONE));
}

/* An event raises the signal's threshold by an eighth to a half. Returns it, then decays it. */
KG_NOINLINE kg_real adapt_threshold(const kg_learner *learner, uint32_t own, kg_real score, int starts_event)
{
    kg_real threshold = get(learner, own + THRESHOLD);
    if (starts_event) {
        threshold = clip(score, times(threshold, DYADIC(9, 3)), times(threshold, HALF_AS_MUCH_AGAIN));
    }
    put(learner, own + THRESHOLD, minus(threshold, times(threshold, constant(learner, ALARM_DECAY))));
    return threshold;
}

KG_NOINLINE int is_in_event(const kg_learner *learner) /* A signal was over its threshold lately. */
{
    return less(get(learner, QUIET), DYADIC(EVENT_STEPS, 0));
}

/* |value - mean| / deviation for signal k, after updating its running mean and variance. */
KG_NOINLINE kg_real standard_score(const kg_learner *learner, uint32_t k, kg_real accepted,
                                   kg_real rejected, kg_real rounding)
{
    uint32_t own = SIGNALS_AT + k * SIGNAL;
    kg_real rate = rate_of(learner, 4), before = minus(accepted, get(learner, own + SIGNAL_MEAN));
    update_mean(learner, own + SIGNAL_MEAN, accepted, rate);
    kg_real after = minus(accepted, get(learner, own + SIGNAL_MEAN));
    update_mean(learner, own + SIGNAL_VARIANCE, times(before, after), rate);
    kg_real deviation = kg_real_sqrt(absolute(get(learner, own + SIGNAL_VARIANCE)));
    return ratio(absolute(add(after, rejected)), add(deviation, rounding));
}

/* Whether signal k's standard score is over its threshold, and over its last event's peak. */
KG_NOINLINE int is_over(const kg_learner *learner, uint32_t k, kg_real standard, int warming_up)
{
    uint32_t own = SIGNALS_AT + k * SIGNAL;
    kg_real peak = get(learner, own + PEAK);
    int over = less(maximum(get(learner, own + THRESHOLD), peak), standard), in_event = is_in_event(learner);
    kg_real threshold = adapt_threshold(learner, own, standard, over && (warming_up || !in_event));
    if (over && !warming_up) {
        peak = minimum(standard, times(threshold, DYADIC(3, 0)));
    }
    put(learner, own + PEAK, minus(peak, times(times(peak, constant(learner, ALARM_DECAY)), DYADIC(4, 0))));
    return (over || (k == SLOW_DEPARTURE && less(DYADIC(2, 0), standard) && in_event)) && !warming_up;
}

/* Whether a spike's score dwarfs its threshold, and all others of the present event. */
KG_NOINLINE int escalates(const kg_learner *learner, kg_real standard)
{
    kg_real peak = get(learner, LARGEST_SPIKE);
    if (is_in_event(learner) && !less(peak, standard)) {
        return 0;
    }
    put(learner, LARGEST_SPIKE, standard);
    return kg_real_positive(peak) &&
           less(times(maximum(peak, get(learner, SIGNALS_AT + THRESHOLD)), ESCALATION), standard);
}

/* After a long gap, a value past the records starts an event, with no alarm. */
KG_NOINLINE void restart_alarm(const kg_learner *learner, kg_real value)
{
    put(learner, LARGEST_SPIKE, 0);
    if (value != clip(value, get(learner, LOWEST), get(learner, HIGHEST))) {
        put(learner, QUIET, 0);
    }
}

/* Whether (the margin past the record low or high) / (their range) is over its threshold. */
KG_NOINLINE int is_record(const kg_learner *learner, kg_real accepted, kg_real rejected, kg_real rounding,
                          int warming_up)
{
    kg_real low = get(learner, LOWEST), high = get(learner, HIGHEST);
    kg_real value = add(accepted, rejected), beyond = maximum(minus(value, high), minus(low, value));
    put(learner, LOWEST, minimum(low, accepted));
    put(learner, HIGHEST, maximum(high, accepted));
    kg_real share = ratio(minus(beyond, rounding), add(minus(high, low), rounding));
    int over = !warming_up && less(get(learner, RECORD_THRESHOLD), share);
    adapt_threshold(learner, RECORD_THRESHOLD - THRESHOLD, share, over && !is_in_event(learner));
    return over;
}

/* Flags an event's start. A slow departure within half a day of an event is its aftermath. */
KG_NOINLINE int alarm_flag(const kg_learner *learner, int sudden, int slow)
{
    uint32_t half_day = learner->network->period / 2;
    kg_real quiet = get(learner, QUIET), aftermath = whole(half_day > EVENT_STEPS ? half_day : EVENT_STEPS);
    int raised = (sudden && !is_in_event(learner)) || (slow && !less(quiet, aftermath));
    put(learner, QUIET, sudden || slow ? 0 : minimum(add(quiet, ONE), aftermath));
    return raised ? KG_NETWORK_ALARM : 0;
}

/* A jump of the level beyond the largest recent error moves its long-run mean too. */
KG_NOINLINE void move_mean(const kg_learner *learner, kg_real jump, int is_new)
{
    if (is_new && less(get(learner, LARGEST_ERROR), absolute(jump))) {
        increase(learner, MEAN, jump);
    }
}

/* Restarts the path at z, whose error e moves the level by e^5 / (e^4 + (3 sigma)^4). */
KG_NOINLINE void restart_path(const kg_learner *learner, kg_real z, kg_real profile, int is_new)
{
    kg_real error = minus(minus(minus(z, profile), get(learner, LEVEL)), get(learner, LEVEL_LAG));
    kg_real fourth = square(square(error)), usual = times(get(learner, LEVEL_VARIANCE), DYADIC(9, 0));
    kg_real move = times(error, ratio(fourth, add(fourth, square(usual))));
    increase(learner, LEVEL, move);
    move_mean(learner, move, is_new);
    put(learner, REJECTED, kg_real_negate(move));
    put(learner, OUTLIER_VARIANCE, square(move));
    put(learner, VALUE, z);
    put(learner, PROFILE, profile);
    put(learner, FAST, minus(z, profile));
    put(learner, PROFILE_CHANGE, 0);
    for (uint32_t k = 0; k < LAGS; k++) {
        put(learner, CHANGES + k, times(get(learner, LEVEL_LAG), constant(learner, LEVEL_RATE)));
    }
    for (uint32_t trial = 0; trial < TRIALS; trial++) {
        put(learner, TRIALS_AT + trial * TRIAL + AGE, 0);
    }
}

/* Iterates the trials on to this step, and the readings' path to the one before. */
KG_NOINLINE void catch_up(const kg_learner *learner, uint32_t gap, kg_real *path)
{
    kg_calendar when;
    kg_learner_seek(learner, &when, learner->last);
    while (gap--) {
        kg_learner_next(learner, &when);
        kg_real profile = kg_learner_profile(learner, &when);
        for (uint32_t trial = 0; trial <= TRIALS; trial++) {
            uint32_t start = trial < TRIALS ? TRIALS_AT + trial * TRIAL : 0;
            if (start ? kg_real_positive(get(learner, start + AGE)) : gap > 0) {
                kg_learner_load(learner, path, start);
                kg_learner_iterate(learner, path, profile);
                store(learner, start, path);
                if (start) {
                    increase(learner, start + AGE, ONE);
                }
            }
        }
    }
}

/* Scores the trial forecasts that fall due. One that is past its horizon starts again. */
KG_NOINLINE void run_trials(const kg_learner *learner, const update *now)
{
    for (uint32_t trial = 0; trial < TRIALS; trial++) {
        uint32_t start = TRIALS_AT + trial * TRIAL;
        kg_real age = get(learner, start + AGE), forecasts[4];
        int over = !kg_real_positive(age) || less(whole(kg_learner_horizon(learner, 2 * trial + 1) + 1), age);
        for (uint32_t side = !trial; side < 2; side++) {
            uint32_t k = 2 * trial + side, steps = kg_learner_horizon(learner, k);
            if (age == whole(steps + 1)) {
                forecasts[0] = get(learner, start + VALUE);
                forecasts[1] = add(get(learner, start + DIRECT + side),
                                   kg_learner_direct_to(learner, steps, now->path[PROFILE]));
                forecasts[2] = get(learner, start + FIRST_VALUE);
                forecasts[3] = 0;
                score(learner, k, forecasts, now);
            }
            if (over) {
                put(learner, start + DIRECT + side, kg_learner_direct_from(learner, now->path, steps));
            }
        }
        if (over) {
            store(learner, start, now->path);
            put(learner, start + AGE, ONE);
            put(learner, start + FIRST_VALUE, now->path[VALUE]);
        }
    }
}

/* Running means of the squared error over its usual size: recently, and by time of day. */
KG_NOINLINE void learn_variance_ratio(const kg_learner *learner, const update *now)
{
    kg_real variance = get(learner, SCORES_AT + VARIANCE), share = now->when.share;
    if (kg_real_positive(variance)) {
        kg_real squared = minimum(ratio(square(now->error), variance), MAX_SQUARE);
        update_mean(learner, VOLATILITY, minimum(ratio(squared, now->variance_ratio), MAX_SQUARE), RECENT_RATE);
        kg_real days = add(times(get(learner, COUNT), constant(learner, PER_PERIOD)), DYADIC(2, 0));
        kg_real rate = ratio(constant(learner, BIN_SHARE), minimum(days, DYADIC(48, 0)));
        update_mean(learner, RATIOS_AT + now->when.first, squared, times(rate, minus(ONE, share)));
        if (share) {
            update_mean(learner, RATIOS_AT + now->when.second, squared, times(rate, share));
        }
    }
}

/* Adds the residual to the running means of two time bins. An unseen day type copies them. */
KG_NOINLINE void learn_profile(const kg_learner *learner, const kg_calendar *when, kg_real residual,
                               kg_real weight)
{
    uint32_t day_type = learner->rest_days >> when->weekday & 1;
    for (uint32_t side = 0; side < 2; side++) {
        kg_real amount = times(side ? when->share : minus(ONE, when->share), weight);
        uint32_t slot = side ? when->second : when->first;
        uint32_t own = day_type * BINS + slot, other = (1 - day_type) * BINS + slot;
        if (kg_real_positive(amount)) {
            put(learner, DAYS_AT + own, minimum(add(get(learner, DAYS_AT + own), amount), PROFILE_DAYS));
            increase(learner, CORRECTIONS_AT + own,
                     ratio(times(residual, amount), maximum(get(learner, DAYS_AT + own), ONE)));
            if (!get(learner, DAYS_AT + other)) {
                put(learner, CORRECTIONS_AT + other, get(learner, CORRECTIONS_AT + own));
            }
        }
    }
}

/* Normalised least mean squares, for each input's effect about its mean. */
KG_NOINLINE void learn_gains(const kg_learner *learner, const kg_real *effects, kg_real residual)
{
    kg_real rate = rate_of(learner, 3);
    for (uint32_t i = 0; i < learner->inputs; i++) {
        uint32_t own = EFFECTS_AT + i * EFFECT;
        kg_real move = times(effects[i], rate);
        increase(learner, own + EFFECT_MEAN, move);
        update_mean(learner, own + EFFECT_VARIANCE, times(effects[i], minus(effects[i], move)), rate);
        if (less(DYADIC(2 * KG_NETWORK_MAX_INPUTS, 0), get(learner, COUNT))) {
            kg_real ridge = learner->rows ? get(learner, SCORES_AT + VARIANCE)
                                          : times(square(get(learner, own + EFFECT_MEAN)), PRECISION);
            increase(learner, own + GAIN,
                     ratio(times(move, residual), add(get(learner, own + EFFECT_VARIANCE), ridge)));
        }
    }
}

/* Shrinks the one-step error by its Student-t weight, and learns from what is accepted. An error
 * near the part that was last rejected confirms that as a real jump. Returns the outlier flag. */
KG_NOINLINE int accept_reading(const kg_learner *learner, update *now, int repeated, int is_new)
{
    kg_real *path = now->path, forecasts[4], rejected = get(learner, REJECTED);
    kg_learner_load(learner, path, 0);
    forecasts[1] = add(kg_learner_direct_from(learner, path, 1), kg_learner_direct_to(learner, 1, now->profile));
    kg_learner_features(path, now->profile, now->x);
    kg_real change = kg_learner_next_change(learner, now->x);
    kg_real innovation = minus(minus(now->z, path[VALUE]), change), error = innovation;
    int confirmed = (!repeated || kg_learner_is_total(learner)) &&
                    less(absolute(minus(error, rejected)), times(absolute(error), KG_REAL_HALF));
    if (confirmed) {
        error = minus(error, rejected);
        forecasts[1] = add(forecasts[1], rejected);
        path[VALUE] = add(path[VALUE], rejected);
        path[FAST] = add(path[FAST], rejected);
        path[LEVEL] = add(path[LEVEL], rejected);
        move_mean(learner, rejected, is_new);
    }
    now->weight = student_weight(learner, error, now->gap, now->rounding);
    now->variance_ratio = kg_learner_variance_ratio(learner, &now->when);
    int doubted = less(now->weight, GLITCH_WEIGHT);
    if (!doubted) {
        note_total(learner, confirmed);
    }
    kg_real doubt = minus(ONE, now->weight);
    put(learner, REJECTED, times(error, doubt));
    put(learner, OUTLIER_VARIANCE, square(times(innovation, doubt)));
    now->error = times(error, now->weight);
    forecasts[0] = add(path[VALUE], change);
    forecasts[2] = path[VALUE];
    forecasts[3] = minus(get(learner, LAST_EFFECT), now->effect);
    now->change = add(change, now->error);
    now->z = add(path[VALUE], now->change);
    if (now->gap == 1) {
        learn_variance_ratio(learner, now);
    }
    if (now->gap == 1 && is_new) {
        score(learner, 0, forecasts, now);
        if (less(DYADIC(LAGS + 2, 0), get(learner, COUNT))) {
            kg_real noise = plus_product(ONE, now->variance_ratio, get(learner, VOLATILITY));
            now->x[FEATURES] = now->change;
            learn_weights(learner, now->x, ratio(times(now->weight, DYADIC(2, 0)), noise));
        }
        kg_real largest = get(learner, LARGEST_CHANGE), latest = times(absolute(now->change), now->weight);
        put(learner, LARGEST_CHANGE, maximum(minus(largest, times(largest, slower(learner, 4))), latest));
    }
    put(learner, LAST_EFFECT, now->effect);
    return doubted ? KG_NETWORK_DOUBTED : 0;
}

/* Tests for a spike, a slow departure from the profile, and a record. Returns the alarm's flag. */
KG_NOINLINE int test_signals(const kg_learner *learner, const update *now, kg_real input_variance)
{
    kg_real rejected = get(learner, REJECTED);
    kg_real usual = add(now->variance_ratio, KG_REAL_HALF);
    kg_real noise = add(usual, ratio(input_variance, get(learner, SCORES_AT + VARIANCE)));
    update_mean(learner, DEPARTURE, minus(minus(now->z, now->profile), get(learner, MEAN)),
           times(ratio(usual, noise), RECENT_RATE));
    kg_real scale = ratio(ONE, kg_real_sqrt(absolute(times(noise, whole(now->gap)))));
    int warming_up = !less(whole(learner->network->period + EVENT_STEPS), get(learner, COUNT));
    kg_real standard = standard_score(learner, SPIKE, times(now->error, scale), times(rejected, scale), now->rounding);
    int sudden = is_over(learner, SPIKE, standard, warming_up);
    int flag = escalates(learner, standard) && sudden ? KG_NETWORK_ALARM : 0;
    sudden |= is_record(learner, add(now->z, now->effect), rejected, now->rounding, warming_up);
    standard = standard_score(learner, SLOW_DEPARTURE, get(learner, DEPARTURE), 0, now->rounding);
    return flag | alarm_flag(learner, sudden, is_over(learner, SLOW_DEPARTURE, standard, warming_up));
}

/* Takes one reading through every update in turn, and returns its flags. A stuck sensor's teaches
 * nothing. The first, or one after a long gap, only restarts the path. */
KG_NOINLINE int observe(const kg_learner *learner, kg_real reading, kg_real exposure)
{
    update now;
    kg_real effects[KG_NETWORK_MAX_INPUTS], input_variance, *path = now.path;
    uint32_t step = learner->network->step;
    int is_new = step >= learner->learns_from; /* Training has already learnt from earlier steps. */
    kg_learner_seek(learner, &now.when, step);
    kg_real effect = now.effect = kg_learner_effect(learner, &now.when, 0, effects, &input_variance);
    now.z = times(minus(ratio(reading, exposure), constant(learner, ORIGIN)), constant(learner, SCALE));
    now.z = minus(learner->root ? kg_real_sqrt(now.z) : now.z, effect);
    now.rounding = times(absolute(add(now.z, effect)), PRECISION);
    now.profile = kg_learner_profile(learner, &now.when);
    kg_real residual = minus(now.z, now.profile);
    int repeated = note_reading(learner, reading, minus(residual, get(learner, LEVEL)));
    if (kg_learner_is_stuck(learner)) {
        return KG_NETWORK_STUCK | alarm_flag(learner, 1, 0);
    }
    if (!get(learner, COUNT)) {
        put(learner, LEVEL, residual);
        put(learner, MEAN, residual);
        put(learner, LOWEST, add(now.z, effect));
        put(learner, HIGHEST, add(now.z, effect));
    }
    increase(learner, COUNT, is_new ? ONE : 0);
    now.gap = step - learner->last;
    if (!learner->has_reading || now.gap > 2 * learner->longest) {
        restart_path(learner, now.z, now.profile, is_new);
        restart_alarm(learner, add(now.z, effect));
        note_total(learner, !learner->has_reading);
        put(learner, LAST_EFFECT, effect);
        if (is_new) {
            learn_profile(learner, &now.when, 0, constant(learner, BIN_SHARE));
            learn_gains(learner, effects, 0);
        }
        return KG_OK;
    }
    catch_up(learner, now.gap, path);
    int flags = accept_reading(learner, &now, repeated, is_new);

    residual = minus(minus(minus(now.z, now.profile), path[LEVEL]), get(learner, LEVEL_LAG));
    increase(learner, LEVEL_LAG, times(residual, slower(learner, 0)));
    if (is_new) {
        learn_profile(learner, &now.when, residual, times(now.weight, constant(learner, BIN_SHARE)));
        learn_gains(learner, effects, add(residual, now.error));
    }
    kg_real rate = rate_of(learner, 0);
    update_mean(learner, LEVEL_VARIANCE, square(residual), rate);
    kg_learner_extend(path, now.change, now.profile, rate);
    store(learner, 0, path);
    update_mean(learner, MEAN, path[LEVEL], rate_of(learner, 4));
    if (is_new) {
        run_trials(learner, &now);
    }
    return flags | test_signals(learner, &now, input_variance);
}

/* The entry point. It ignores a step's second reading, and first copies in the trained state. */
int kg_learner_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real reading,
                       kg_real exposure)
{
    kg_learner learner;
    if (!kg_learner_begin(&learner, network, state, sensor) ||
        (learner.has_reading && learner.last == network->step)) {
        return KG_OK;
    }
    learner.changed = state;
    if (!learner.started) {
        for (uint32_t i = 0; i < learner.size; i++) {
            kg_pooled_set_half(state, 0, learner.state_at + i, kg_word(network->reader, learner.initial_at + i));
        }
        kg_pooled_set_half(state, 0, learner.state_at - 1, 1u << 31); /* started */
        learner.started = 1;
    }
    int flags = observe(&learner, reading, exposure);
    if (!(flags & KG_NETWORK_STUCK)) {
        kg_pooled_set_half(state, 0, learner.state_at - 1, 1u << 31 | (network->step + 1));
    }
    return flags;
}
