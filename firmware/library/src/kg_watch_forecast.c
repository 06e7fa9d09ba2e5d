/* From a situation to a forecast and its variance. */
#include "kg_watch_situation.h"

enum { HORIZON, LASTING, AHEAD };           /* A row: then each table's weights and spreads. */
#define NOVELTY_SLOPE KG_REAL(5 << 27, -28) /* 2.5 */
#define LEAST_SHARE KG_REAL(1 << 29, -33)   /* 1/16 */
#define QUARTER KG_REAL(1 << 29, -31)

/* Two rows, and the share of the second. */
typedef struct {
    uint32_t before, after;
    kg_real share;
} between;

/* The rows to either side of a horizon. Before the first and past the last, both are that row. */
KG_NOINLINE void find_rows(const kg_watch *watch, uint32_t steps, between *rows)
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
KG_NOINLINE kg_real dot(const kg_watch *watch, const between *rows, uint32_t offset,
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
    return kg_watch_toward(sums[0], sums[1], rows->share);
}

KG_NOINLINE kg_real weighed(const situation *now, const between *rows, uint32_t offset,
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

/* The residual to expect, with neighbours no newer than the sensor. */
KG_NOINLINE kg_real alone(const situation *now, const between *rows, uint32_t steps,
                          uint32_t longest)
{
    const kg_watch *watch = now->watch;
    const kg_real *feature = now->feature;
    kg_real carried =
        watch->proportional ? feature[MEANS] : kg_watch_minus(feature[STANDING], feature[EXPECTED]);
    if (!watch->next_step || !steps) {
        return watch->next_step ? carried : 0;
    }
    kg_real total = weighed(now, rows, AHEAD, watch->gates), far = kg_real_of(steps, 0);
    if (steps > longest) {
        total = kg_real_multiply(total, kg_real_divide(kg_real_of(longest, 0), far));
    }
    /* The tables know nothing of a residual beyond those of training, so it just carries on. */
    kg_real beyond =
        kg_real_divide(kg_watch_size(feature[MEANS + 2]), watch->rule[KG_RULE_USUAL_RESIDUAL]);
    kg_real novelty =
        unit_interval(kg_real_multiply(NOVELTY_SLOPE, kg_watch_minus(beyond, KG_REAL_ONE)));
    return kg_watch_toward(total, carried, kg_real_divide(novelty, kg_watch_square(far)));
}

/* How far the neighbours stand in for a sensor that is silent. */
KG_NOINLINE kg_real lent(const situation *now)
{
    const kg_watch *watch = now->watch;
    kg_reader *reader = watch->network->reader;
    between rows;
    if (now->newest <= watch->next_step) {
        return 0;
    }
    uint32_t steps = watch->network->step + 1 - now->newest;
    find_rows(watch, steps, &rows);
    kg_real left = kg_watch_toward(kg_real_at(reader, rows.before + LASTING),
                                   kg_real_at(reader, rows.after + LASTING), rows.share);
    return kg_real_multiply(now->group[LIKE][PRESENT], steps ? left : KG_REAL_ONE);
}

/* A bound that the last reading has crossed is no bound. */
KG_NOINLINE kg_real within_range(const situation *now, kg_real mean)
{
    const kg_watch *watch = now->watch;
    kg_real floor = watch->rule[KG_RULE_FLOOR], ceiling = watch->rule[KG_RULE_CEILING];
    if (watch->proportional) {
        mean = kg_watch_most(mean, kg_real_multiply(now->base, LEAST_SHARE));
    } else if (!watch->verdict || !kg_real_less(watch->last, floor)) {
        mean = kg_watch_most(mean, floor);
    }
    return watch->verdict && kg_real_less(ceiling, watch->last) ? mean
                                                                : kg_watch_least(mean, ceiling);
}

/* The terms whose weighted sum is a variance. */
enum {
    NOISE_TERM,
    SWING_TERM,
    SURPRISE_TERM,
    SCATTER_TERM,
    USUAL_TERM,
    TREND_TERM,
    SLOW_TERM,
    KIN_TERM,
    LEADERS_TERM
};

KG_NOINLINE void set_terms(const situation *now, kg_real mean, kg_real usual_variance,
                           kg_real *term)
{
    const kg_watch *watch = now->watch;
    const kg_real *habit = watch->habit, *feature = now->feature;
    kg_real square = kg_watch_square(kg_watch_reach(watch, mean));
    term[NOISE_TERM] = kg_real_multiply(habit[KG_HABIT_NOISE], mean);
    term[SWING_TERM] = kg_real_multiply(habit[KG_HABIT_SWING], square);
    term[SURPRISE_TERM] =
        kg_real_multiply(kg_real_add(term[NOISE_TERM], term[SWING_TERM]), watch->trail[KG_TRAIL_ERROR]);
    term[SCATTER_TERM] = kg_real_multiply(habit[KG_HABIT_SCATTER], square);
    term[USUAL_TERM] =
        watch->proportional
            ? kg_real_multiply(usual_variance, kg_watch_square(watch->trail[KG_TRAIL_LEVEL]))
            : usual_variance;
    term[TREND_TERM] = kg_watch_minus(feature[MEANS], feature[MEANS + 1]);
    term[SLOW_TERM] = feature[MEANS + 2];
    term[KIN_TERM] = feature[LIKE_MEANS];
    term[LEADERS_TERM] = feature[LEADERS_CHANGE];
    for (uint32_t t = TREND_TERM; t < KG_WATCH_TERMS; t++) {
        term[t] = kg_real_multiply(kg_watch_square(term[t]), square);
    }
}

/* Large recent errors widen an interval, and do so sooner at a level that training never saw. */
KG_NOINLINE kg_real widening(const situation *now)
{
    const kg_watch *watch = now->watch;
    kg_real error = watch->trail[KG_TRAIL_ERROR], one = KG_REAL_ONE;
    kg_real usual = kg_watch_toward(one, watch->rule[KG_RULE_USUAL_ERROR], now->familiarity);
    kg_real factor = kg_watch_least(kg_watch_square(kg_real_divide(error, usual)), error);
    kg_real doubt = kg_network_plus(one, kg_watch_minus(one, now->familiarity), QUARTER);
    return kg_real_multiply(kg_watch_most(factor, one), doubt);
}

KG_NOINLINE void forecast(kg_watch *watch, const uint64_t *state, uint32_t sensor, kg_real usual,
                          kg_real usual_variance, kg_outlook *outlook)
{
    situation now;
    between rows;
    kg_real *term = now.gate; /* Once the mean is known, the gates' room is free. */
    uint32_t beside = AHEAD + watch->gates * KG_WATCH_FEATURES + KG_WATCH_TERMS;
    uint32_t longest =
        kg_word(watch->network->reader, watch->rows_at + (watch->horizons - 1) * watch->row_words);
    state = kg_network_is_past(watch->network, state) ? 0 : state;
    kg_watch_situation(&now, watch, state, sensor, usual);

    uint32_t steps = watch->next_step ? watch->network->step + 1 - watch->next_step : longest;
    find_rows(watch, steps, &rows);
    kg_real total = alone(&now, &rows, steps, longest), share = lent(&now);
    if (share) {
        total = kg_watch_toward(total, weighed(&now, &rows, beside, KG_WATCH_PLAIN_GATES), share);
    }
    outlook->mean =
        within_range(&now, kg_network_plus(now.base, kg_watch_reach(watch, now.base), total));

    set_terms(&now, outlook->mean, usual_variance, term);
    kg_real variance = dot(watch, &rows, beside - KG_WATCH_TERMS, term, KG_WATCH_TERMS);
    if (share) {
        kg_real helped = dot(watch, &rows, watch->row_words - KG_WATCH_TERMS, term, KG_WATCH_TERMS);
        variance = kg_watch_toward(variance, helped, kg_watch_square(share));
    }
    outlook->variance = kg_real_multiply(variance, widening(&now));
    if (watch->verdict == KG_WILD) { /* The next reading may confirm it. */
        outlook->variance =
            kg_network_plus(outlook->variance,
                            kg_watch_square(kg_watch_minus(watch->last, outlook->mean)), QUARTER);
    }
    outlook->trust = watch->verdict <= KG_SURGE
                         ? kg_network_plus(KG_REAL_HALF, KG_REAL_HALF, now.familiarity)
                         : 0;
    outlook->stuck = watch->verdict == KG_STUCK;
    outlook->held = watch->last;
}

int kg_watch_forecast(kg_network *network, const uint64_t *state, uint32_t sensor, kg_real usual,
                      kg_real usual_variance, kg_outlook *outlook)
{
    kg_watch watch;
    if (!kg_watch_begin(&watch, network) || !watch.horizons) {
        return 0;
    }
    forecast(&watch, state, sensor, usual, usual_variance, outlook);
    return 1;
}
