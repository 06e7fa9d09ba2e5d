/* Forecasts a sensor's reading by a regression whose weights all sensors share, interpolated
 * between the stored horizons. The baseline is the usual reading at the sensor's present level. The
 * features come from its running statistics and its neighbours'. A gate, from 0 to 1,
 * blends in one set of weights.
 *
 *     mean = baseline + feature unit * sum of gate[g] weight[g][f] feature[f]
 *     variance = widening * sum of variance weight[t] term[t] */
#include "kg_pooled_features.h"

enum { HORIZON, DECAY, MAIN }; /* A horizon's row; the weights for a silent sensor follow. */
#define NOVELTY_SLOPE KG_REAL(5 << 27, -28) /* 2.5: full at 1.4 times training's residual */
#define MIN_SHARE KG_REAL(1 << 29, -33)     /* 1/16 of the baseline: the least forecast of an amount */
#define QUARTER KG_REAL(1 << 29, -31)

/* Two rows, and the share of the second. */
typedef struct {
    uint32_t before, after;
    kg_real share;
} horizon_rows;

/* The rows to either side of a horizon. Before the first and past the last, both are that row. */
KG_NOINLINE void find_rows(const kg_pooled *pooled, uint32_t steps, horizon_rows *rows)
{
    uint32_t low = 0, high = 0;
    rows->after = pooled->rows_at;
    for (uint32_t i = 0; i < pooled->horizons && (!i || high < steps); i++) {
        rows->before = rows->after;
        rows->after = pooled->rows_at + i * pooled->row_words;
        low = high;
        high = kg_word(pooled->network->reader, rows->after + HORIZON);
    }
    rows->share =
        kg_real_divide(kg_real_of((kg_value)steps - low, 0), kg_real_of((kg_value)high - low, 0));
    if (steps >= high) {
        rows->before = rows->after;
        rows->share = KG_REAL_ONE;
    }
}

/* The dot product of `values` with the weights at `offset`, interpolated between the rows. */
KG_NOINLINE kg_real dot(const kg_pooled *pooled, const horizon_rows *rows, uint32_t offset,
                        const kg_real *values, uint32_t count)
{
    kg_real sums[2];
    for (uint32_t side = 0; side < 2; side++) {
        uint32_t at = (side ? rows->after : rows->before) + offset;
        kg_real sum = 0;
        for (uint32_t i = 0; i < count; i++) {
            sum = kg_network_plus(sum, values[i], kg_real_at(pooled->network->reader, at + i));
        }
        if (rows->before == rows->after) {
            return sum;
        }
        sums[side] = sum;
    }
    return kg_pooled_lerp(sums[0], sums[1], rows->share);
}

KG_NOINLINE kg_real gated_sum(const covariates *now, const horizon_rows *rows, uint32_t offset,
                            uint32_t gates)
{
    kg_real total = 0;
    for (uint32_t g = 0; g < gates; g++, offset += KG_POOLED_FEATURES) {
        if (now->gate[g]) {
            total = kg_network_plus(total, now->gate[g],
                                    dot(now->pooled, rows, offset, now->feature, KG_POOLED_FEATURES));
        }
    }
    return total;
}

/* The residual to expect, if no neighbour is more recent than the sensor. */
KG_NOINLINE kg_real main_regression(const covariates *now, const horizon_rows *rows, uint32_t steps,
                          uint32_t longest)
{
    const kg_pooled *pooled = now->pooled;
    const kg_real *feature = now->feature;
    kg_real persistence =
        pooled->proportional ? feature[LAST] : kg_pooled_minus(feature[Z_SCORE], feature[BASELINE_Z]);
    if (!pooled->next_step || !steps) {
        return pooled->next_step ? persistence : 0;
    }
    kg_real total = gated_sum(now, rows, MAIN, pooled->gates), far = kg_real_of(steps, 0);
    if (steps > longest) {
        total = kg_real_multiply(total, kg_real_divide(kg_real_of(longest, 0), far));
    }
    /* A residual beyond any in training is not extrapolated: it is taken to persist. */
    kg_real beyond =
        kg_real_divide(kg_pooled_abs(feature[MEDIUM]), pooled->rule[KG_RULE_USUAL_RESIDUAL]);
    kg_real novelty =
        unit_interval(kg_real_multiply(NOVELTY_SLOPE, kg_pooled_minus(beyond, KG_REAL_ONE)));
    return kg_pooled_lerp(total, persistence, kg_real_divide(novelty, kg_pooled_square(far)));
}

/* The share of the second regression, which is for a silent sensor with working neighbours. */
KG_NOINLINE kg_real silent_share(const covariates *now)
{
    const kg_pooled *pooled = now->pooled;
    kg_reader *reader = pooled->network->reader;
    horizon_rows rows;
    if (now->newest <= pooled->next_step) {
        return 0;
    }
    uint32_t steps = pooled->network->step + 1 - now->newest;
    find_rows(pooled, steps, &rows);
    kg_real left = kg_pooled_lerp(kg_real_at(reader, rows.before + DECAY),
                                   kg_real_at(reader, rows.after + DECAY), rows.share);
    return kg_real_multiply(now->group[CORRELATED][PRESENT], steps ? left : KG_REAL_ONE);
}

/* The mean, clipped to the floor and the ceiling, unless the last reading has crossed that one. */
KG_NOINLINE kg_real within_range(const covariates *now, kg_real mean)
{
    const kg_pooled *pooled = now->pooled;
    kg_real floor = pooled->rule[KG_RULE_FLOOR], ceiling = pooled->rule[KG_RULE_CEILING];
    if (pooled->proportional) {
        mean = kg_pooled_max(mean, kg_real_multiply(now->baseline, MIN_SHARE));
    } else if (!pooled->verdict || !kg_real_less(pooled->last, floor)) {
        mean = kg_pooled_max(mean, floor);
    }
    return pooled->verdict && kg_real_less(ceiling, pooled->last) ? mean
                                                                : kg_pooled_min(mean, ceiling);
}

enum {
    POISSON_TERM, RELATIVE_TERM, RECENT_TERM, RESIDUAL_TERM, PROFILE_TERM,
    TREND_TERM, MEDIUM_TERM, CORRELATED_TERM, LEADING_TERM
};

/* The variance's terms: the sensor's noise variances, and four features squared. */
KG_NOINLINE void set_terms(const covariates *now, kg_real mean, kg_real profile_variance,
                           kg_real *term)
{
    const kg_pooled *pooled = now->pooled;
    const kg_real *param = pooled->param, *feature = now->feature;
    kg_real square = kg_pooled_square(kg_pooled_feature_unit(pooled, mean));
    term[POISSON_TERM] = kg_real_multiply(param[KG_PARAM_POISSON_VARIANCE], mean);
    term[RELATIVE_TERM] = kg_real_multiply(param[KG_PARAM_RELATIVE_VARIANCE], square);
    term[RECENT_TERM] =
        kg_real_multiply(kg_real_add(term[POISSON_TERM], term[RELATIVE_TERM]), pooled->stats[KG_STAT_ERROR]);
    term[RESIDUAL_TERM] = kg_real_multiply(param[KG_PARAM_RESIDUAL_VARIANCE], square);
    term[PROFILE_TERM] =
        pooled->proportional
            ? kg_real_multiply(profile_variance, kg_pooled_square(pooled->stats[KG_STAT_LEVEL]))
            : profile_variance;
    term[TREND_TERM] = kg_pooled_minus(feature[LAST], feature[QUICK]);
    term[MEDIUM_TERM] = feature[MEDIUM];
    term[CORRELATED_TERM] = feature[CORRELATED_MEANS];
    term[LEADING_TERM] = feature[LEADING_CHANGE];
    for (uint32_t t = TREND_TERM; t < KG_POOLED_TERMS; t++) {
        term[t] = kg_real_multiply(kg_pooled_square(term[t]), square);
    }
}

/* Large recent errors widen an interval, and do so sooner at a level that training never saw. */
KG_NOINLINE kg_real widening(const covariates *now)
{
    const kg_pooled *pooled = now->pooled;
    kg_real error = pooled->stats[KG_STAT_ERROR], one = KG_REAL_ONE;
    kg_real usual_error = kg_pooled_lerp(one, pooled->rule[KG_RULE_USUAL_ERROR], now->familiarity);
    kg_real factor = kg_pooled_min(kg_pooled_square(kg_real_divide(error, usual_error)), error);
    kg_real unfamiliar = kg_network_plus(one, kg_pooled_minus(one, now->familiarity), QUARTER);
    return kg_real_multiply(kg_pooled_max(factor, one), unfamiliar);
}

/* The mean and variance at network->step, given the profile's for that step. */
KG_NOINLINE void forecast(kg_pooled *pooled, const uint64_t *state, uint32_t sensor, kg_real profile,
                          kg_real profile_variance, kg_forecast *out)
{
    covariates now;
    horizon_rows rows;
    kg_real *term = now.gate; /* Once the mean is known, the gates' room is free. */
    uint32_t silent = MAIN + pooled->gates * KG_POOLED_FEATURES + KG_POOLED_TERMS;
    uint32_t longest =
        kg_word(pooled->network->reader, pooled->rows_at + (pooled->horizons - 1) * pooled->row_words);
    state = kg_network_is_past(pooled->network, state) ? 0 : state;
    kg_pooled_covariates(&now, pooled, state, sensor, profile);

    uint32_t steps = pooled->next_step ? pooled->network->step + 1 - pooled->next_step : longest;
    find_rows(pooled, steps, &rows);
    kg_real total = main_regression(&now, &rows, steps, longest), share = silent_share(&now);
    if (share) {
        total = kg_pooled_lerp(total, gated_sum(&now, &rows, silent, KG_POOLED_FIXED_GATES), share);
    }
    out->mean =
        within_range(&now, kg_network_plus(now.baseline, kg_pooled_feature_unit(pooled, now.baseline), total));

    set_terms(&now, out->mean, profile_variance, term);
    kg_real variance = dot(pooled, &rows, silent - KG_POOLED_TERMS, term, KG_POOLED_TERMS);
    if (share) {
        kg_real other = dot(pooled, &rows, pooled->row_words - KG_POOLED_TERMS, term, KG_POOLED_TERMS);
        variance = kg_pooled_lerp(variance, other, kg_pooled_square(share));
    }
    out->variance = kg_real_multiply(variance, widening(&now));
    if (pooled->verdict == KG_OUTLIER) { /* The next reading may confirm it. */
        out->variance =
            kg_network_plus(out->variance,
                            kg_pooled_square(kg_pooled_minus(pooled->last, out->mean)), QUARTER);
    }
    out->blend_factor = pooled->verdict <= KG_CONFIRMED
                         ? kg_network_plus(KG_REAL_HALF, KG_REAL_HALF, now.familiarity)
                         : 0;
    out->stuck = pooled->verdict == KG_STUCK;
    out->stuck_value = pooled->last;
}

int kg_pooled_forecast(kg_network *network, const uint64_t *state, uint32_t sensor, kg_real profile,
                      kg_real profile_variance, kg_forecast *out)
{
    kg_pooled pooled;
    if (!kg_pooled_begin(&pooled, network) || !pooled.horizons) {
        return 0;
    }
    forecast(&pooled, state, sensor, profile, profile_variance, out);
    return 1;
}
