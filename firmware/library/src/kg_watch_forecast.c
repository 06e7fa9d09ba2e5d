/* Forecasts a sensor's reading by a regression whose weights all sensors share, interpolated
 * between the stored horizons. The baseline is the usual reading at the sensor's present level. The
 * features come from its running statistics (its "watch") and its neighbours'. A gate, from 0 to 1,
 * blends in one set of weights.
 *
 *     mean = baseline + feature unit * sum of gate[g] weight[g][f] feature[f]
 *     variance = widening * sum of variance weight[t] term[t] */
#include "kg_watch_situation.h"

enum { HORIZON, DECAY, MAIN };              /* A horizon's row. The silent regression follows. */
#define NOVELTY_SLOPE KG_REAL(5 << 27, -28) /* 2.5 */
#define MIN_SHARE KG_REAL(1 << 29, -33)   /* 1/16 */
#define QUARTER KG_REAL(1 << 29, -31)

/* Two rows, and the share of the second. */
typedef struct {
    uint32_t before, after;
    kg_real share;
} row_pair;

/* The rows to either side of a horizon. Before the first and past the last, both are that row. */
KG_NOINLINE void find_rows(const kg_watch *watch, uint32_t steps, row_pair *rows)
{
    uint32_t low = 0, high = 0;
    rows->after = watch->rows_at;
    for (uint32_t i = 0; i < watch->horizons && (!i || high < steps); i++) {
        rows->before = rows->after;
        rows->after = watch->rows_at + i * watch->row_words;
        low = high;
        high = kg_word(watch->network->reader, rows->after + HORIZON);
    }
    rows->share =
        kg_real_divide(kg_real_of((kg_value)steps - low, 0), kg_real_of((kg_value)high - low, 0));
    if (steps >= high) {
        rows->before = rows->after;
        rows->share = KG_REAL_ONE;
    }
}

/* values . the words at `offset` in the rows */
KG_NOINLINE kg_real dot(const kg_watch *watch, const row_pair *rows, uint32_t offset,
                        const kg_real *values, uint32_t count)
{
    kg_real sums[2];
    for (uint32_t side = 0; side < 2; side++) {
        uint32_t at = (side ? rows->after : rows->before) + offset;
        kg_real sum = 0;
        for (uint32_t i = 0; i < count; i++) {
            sum = kg_network_plus(sum, values[i], kg_real_at(watch->network->reader, at + i));
        }
        if (rows->before == rows->after) {
            return sum;
        }
        sums[side] = sum;
    }
    return kg_watch_lerp(sums[0], sums[1], rows->share);
}

KG_NOINLINE kg_real gated_sum(const situation *now, const row_pair *rows, uint32_t offset,
                            uint32_t gates)
{
    kg_real total = 0;
    for (uint32_t g = 0; g < gates; g++, offset += KG_WATCH_FEATURES) {
        if (now->gate[g]) {
            total = kg_network_plus(total, now->gate[g],
                                    dot(now->watch, rows, offset, now->feature, KG_WATCH_FEATURES));
        }
    }
    return total;
}

/* The residual to expect, if no neighbour is more recent than the sensor. */
KG_NOINLINE kg_real main_regression(const situation *now, const row_pair *rows, uint32_t steps,
                          uint32_t longest)
{
    const kg_watch *watch = now->watch;
    const kg_real *feature = now->feature;
    kg_real persistence =
        watch->proportional ? feature[LAST] : kg_watch_minus(feature[Z_SCORE], feature[BASELINE_Z]);
    if (!watch->next_step || !steps) {
        return watch->next_step ? persistence : 0;
    }
    kg_real total = gated_sum(now, rows, MAIN, watch->gates), far = kg_real_of(steps, 0);
    if (steps > longest) {
        total = kg_real_multiply(total, kg_real_divide(kg_real_of(longest, 0), far));
    }
    /* A residual beyond any in training is not extrapolated: it is taken to persist. */
    kg_real beyond =
        kg_real_divide(kg_watch_abs(feature[MEDIUM]), watch->rule[KG_RULE_USUAL_RESIDUAL]);
    kg_real novelty =
        unit_interval(kg_real_multiply(NOVELTY_SLOPE, kg_watch_minus(beyond, KG_REAL_ONE)));
    return kg_watch_lerp(total, persistence, kg_real_divide(novelty, kg_watch_square(far)));
}

/* The share of the second regression, which is for a silent sensor with working neighbours. */
KG_NOINLINE kg_real silence(const situation *now)
{
    const kg_watch *watch = now->watch;
    kg_reader *reader = watch->network->reader;
    row_pair rows;
    if (now->newest <= watch->next_step) {
        return 0;
    }
    uint32_t steps = watch->network->step + 1 - now->newest;
    find_rows(watch, steps, &rows);
    kg_real left = kg_watch_lerp(kg_real_at(reader, rows.before + DECAY),
                                   kg_real_at(reader, rows.after + DECAY), rows.share);
    return kg_real_multiply(now->group[CORRELATED][PRESENT], steps ? left : KG_REAL_ONE);
}

/* Clipped to the floor and the ceiling, unless the last reading has crossed that one. */
KG_NOINLINE kg_real within_range(const situation *now, kg_real mean)
{
    const kg_watch *watch = now->watch;
    kg_real floor = watch->rule[KG_RULE_FLOOR], ceiling = watch->rule[KG_RULE_CEILING];
    if (watch->proportional) {
        mean = kg_watch_max(mean, kg_real_multiply(now->baseline, MIN_SHARE));
    } else if (!watch->verdict || !kg_real_less(watch->last, floor)) {
        mean = kg_watch_max(mean, floor);
    }
    return watch->verdict && kg_real_less(ceiling, watch->last) ? mean
                                                                : kg_watch_min(mean, ceiling);
}

enum {
    POISSON_TERM, RELATIVE_TERM, RECENT_TERM, RESIDUAL_TERM, USUAL_TERM,
    TREND_TERM, MEDIUM_TERM, CORRELATED_TERM, LEADING_TERM
};

KG_NOINLINE void set_terms(const situation *now, kg_real mean, kg_real usual_variance,
                           kg_real *term)
{
    const kg_watch *watch = now->watch;
    const kg_real *param = watch->param, *feature = now->feature;
    kg_real square = kg_watch_square(kg_watch_feature_unit(watch, mean));
    term[POISSON_TERM] = kg_real_multiply(param[KG_PARAM_POISSON_VARIANCE], mean);
    term[RELATIVE_TERM] = kg_real_multiply(param[KG_PARAM_RELATIVE_VARIANCE], square);
    term[RECENT_TERM] =
        kg_real_multiply(kg_real_add(term[POISSON_TERM], term[RELATIVE_TERM]), watch->stats[KG_STAT_ERROR]);
    term[RESIDUAL_TERM] = kg_real_multiply(param[KG_PARAM_RESIDUAL_VARIANCE], square);
    term[USUAL_TERM] =
        watch->proportional
            ? kg_real_multiply(usual_variance, kg_watch_square(watch->stats[KG_STAT_LEVEL]))
            : usual_variance;
    term[TREND_TERM] = kg_watch_minus(feature[LAST], feature[QUICK]);
    term[MEDIUM_TERM] = feature[MEDIUM];
    term[CORRELATED_TERM] = feature[CORRELATED_MEANS];
    term[LEADING_TERM] = feature[LEADING_CHANGE];
    for (uint32_t t = TREND_TERM; t < KG_WATCH_TERMS; t++) {
        term[t] = kg_real_multiply(kg_watch_square(term[t]), square);
    }
}

/* Large recent errors widen an interval, and do so sooner at a level that training never saw. */
KG_NOINLINE kg_real widening(const situation *now)
{
    const kg_watch *watch = now->watch;
    kg_real error = watch->stats[KG_STAT_ERROR], one = KG_REAL_ONE;
    kg_real usual = kg_watch_lerp(one, watch->rule[KG_RULE_USUAL_ERROR], now->familiarity);
    kg_real factor = kg_watch_min(kg_watch_square(kg_real_divide(error, usual)), error);
    kg_real unfamiliar = kg_network_plus(one, kg_watch_minus(one, now->familiarity), QUARTER);
    return kg_real_multiply(kg_watch_max(factor, one), unfamiliar);
}

/* The mean and variance at network->step, given the profile's (`usual`) for that step. */
KG_NOINLINE void forecast(kg_watch *watch, const uint64_t *state, uint32_t sensor, kg_real usual,
                          kg_real usual_variance, kg_forecast *out)
{
    situation now;
    row_pair rows;
    kg_real *term = now.gate; /* Once the mean is known, the gates' room is free. */
    uint32_t silent = MAIN + watch->gates * KG_WATCH_FEATURES + KG_WATCH_TERMS;
    uint32_t longest =
        kg_word(watch->network->reader, watch->rows_at + (watch->horizons - 1) * watch->row_words);
    state = kg_network_is_past(watch->network, state) ? 0 : state;
    kg_watch_situation(&now, watch, state, sensor, usual);

    uint32_t steps = watch->next_step ? watch->network->step + 1 - watch->next_step : longest;
    find_rows(watch, steps, &rows);
    kg_real total = main_regression(&now, &rows, steps, longest), share = silence(&now);
    if (share) {
        total = kg_watch_lerp(total, gated_sum(&now, &rows, silent, KG_WATCH_FIXED_GATES), share);
    }
    out->mean =
        within_range(&now, kg_network_plus(now.baseline, kg_watch_feature_unit(watch, now.baseline), total));

    set_terms(&now, out->mean, usual_variance, term);
    kg_real variance = dot(watch, &rows, silent - KG_WATCH_TERMS, term, KG_WATCH_TERMS);
    if (share) {
        kg_real other = dot(watch, &rows, watch->row_words - KG_WATCH_TERMS, term, KG_WATCH_TERMS);
        variance = kg_watch_lerp(variance, other, kg_watch_square(share));
    }
    out->variance = kg_real_multiply(variance, widening(&now));
    if (watch->verdict == KG_OUTLIER) { /* The next reading may confirm it. */
        out->variance =
            kg_network_plus(out->variance,
                            kg_watch_square(kg_watch_minus(watch->last, out->mean)), QUARTER);
    }
    out->trust = watch->verdict <= KG_CONFIRMED
                         ? kg_network_plus(KG_REAL_HALF, KG_REAL_HALF, now.familiarity)
                         : 0;
    out->stuck = watch->verdict == KG_STUCK;
    out->held = watch->last;
}

int kg_watch_forecast(kg_network *network, const uint64_t *state, uint32_t sensor, kg_real usual,
                      kg_real usual_variance, kg_forecast *out)
{
    kg_watch watch;
    if (!kg_watch_begin(&watch, network) || !watch.horizons) {
        return 0;
    }
    forecast(&watch, state, sensor, usual, usual_variance, out);
    return 1;
}
