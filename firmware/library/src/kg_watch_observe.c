/* Takes one reading into a sensor's state (its "watch"). The reading is classed as accepted, an
 * outlier or stuck. An accepted one updates exponential moving averages of the residual, and the
 * level, which scales or shifts the profile (the "usual" reading at that time) to a baseline. */
#include "kg_watch.h"

#define STUCK_EVIDENCE (1u << 20)

#define TWO KG_WHOLE(2, 1)
#define THREE KG_WHOLE(3, 1)
#define FAR_FROM KG_WHOLE(10, 3)
#define ERROR_MEMORY KG_WHOLE(12, 3)
#define MAX_ERROR KG_WHOLE(100, 6)
#define MAX_GAIN KG_REAL(3 << 28, -30)     /* 3/4 */
#define MIN_FACTOR KG_REAL(1 << 29, -39)  /* 1/1024 */
#define OFFSET_SHARE KG_REAL(1 << 29, -35) /* 1/64 */

KG_NOINLINE kg_real with_offset(const kg_watch *watch, kg_real expected)
{
    return kg_real_add(kg_watch_max(expected, 0), watch->param[KG_PARAM_COUNT_OFFSET]);
}

/* The change of a reading that is one unit of residual. */
KG_NOINLINE kg_real residual_unit(const kg_watch *watch, kg_real expected)
{
    kg_real unit = watch->param[KG_PARAM_SCALE];
    return watch->proportional ? kg_real_multiply(unit, with_offset(watch, expected)) : unit;
}

kg_real kg_watch_z_score(const kg_watch *watch, kg_real value)
{
    kg_real typical = kg_watch_at_level(watch, watch->param[KG_PARAM_TYPICAL]);
    kg_real middle = kg_real_multiply(kg_real_add(value, typical), KG_REAL_HALF);
    return kg_real_divide(kg_watch_minus(value, typical), residual_unit(watch, middle));
}

/* The error over the outlier threshold; symmetric in the value and its forecast. */
KG_NOINLINE kg_real outlier_ratio(const kg_watch *watch, kg_real value, kg_real expected)
{
    kg_real unit = residual_unit(watch, kg_watch_min(value, expected));
    kg_real threshold = kg_real_multiply(unit, watch->rule[KG_RULE_OUTLIER_THRESHOLD]);
    return kg_real_divide(kg_watch_abs(kg_watch_minus(value, expected)), threshold);
}

/* Updates the fault state. Two outliers on one side confirm a change of level; if far, four. */
KG_NOINLINE void classify(kg_watch *watch, kg_real value, kg_real usual, kg_real baseline, kg_real forecast)
{
    const kg_real *param = watch->param;
    uint32_t word = kg_watch_pack(value), above = (uint32_t)kg_real_less(forecast, value);
    int repeated = watch->verdict != KG_NO_READING && word == kg_watch_pack(watch->last);
    int at_limit =
        word == kg_watch_pack(watch->rule[KG_RULE_FLOOR]) || word == kg_watch_pack(watch->rule[KG_RULE_CEILING]);
    kg_real ratio = outlier_ratio(watch, value, forecast), weight = param[KG_PARAM_REPEAT_EVIDENCE];
    if (at_limit) { /* It counts as far as it is unexpected: zeros at night are no evidence. */
        kg_real unit = watch->proportional ? with_offset(watch, baseline)
                                          : kg_real_multiply(THREE, param[KG_PARAM_SCALE]);
        kg_real share = kg_real_divide(kg_watch_abs(kg_watch_minus(value, baseline)), unit);
        weight =
            kg_real_multiply(param[KG_PARAM_LIMIT_EVIDENCE], kg_watch_min(share, KG_REAL_ONE));
    }
    weight = kg_watch_min(kg_watch_abs(weight), KG_REAL_ONE);
    watch->evidence += (uint32_t)kg_real_round(kg_real_multiply(weight, KG_WHOLE(STUCK_EVIDENCE, 20)));
    watch->evidence = !repeated ? 0 : watch->evidence < STUCK_EVIDENCE ? watch->evidence : STUCK_EVIDENCE;
    int far = kg_real_less(FAR_FROM, ratio) && !at_limit;
    watch->run = above == watch->above ? watch->run : 0;
    watch->above = above;
    if (!kg_real_less(KG_REAL_ONE, ratio)) {
        watch->verdict = KG_ACCEPTED;
        watch->run = 0;
    } else if (kg_real_less(outlier_ratio(watch, value, usual), KG_REAL_HALF)) { /* back at the profile */
        watch->verdict = KG_CONFIRMED;
        watch->run = 0;
    } else if (repeated && watch->run) {
        watch->verdict = KG_FAR_OUTLIER;
        watch->evidence = far ? 0 : STUCK_EVIDENCE;
    } else {
        watch->run = watch->run < 4 ? watch->run + 1 : 4;
        watch->verdict = watch->run >= (far ? 4u : 2u) ? KG_CONFIRMED : far ? KG_FAR_OUTLIER : KG_OUTLIER;
    }
    if (watch->evidence == STUCK_EVIDENCE) {
        watch->verdict = KG_STUCK;
    }
}

KG_NOINLINE kg_real within(kg_real x, kg_real most)
{
    return kg_watch_min(kg_watch_max(x, kg_real_negate(most)), most);
}

/* The running mean of innovation^2 / its usual variance. */
KG_NOINLINE void update_error(kg_watch *watch, kg_real innovation, kg_real baseline)
{
    const kg_real *param = watch->param;
    kg_real size = kg_watch_feature_unit(watch, baseline);
    kg_real noise = kg_real_multiply(param[KG_PARAM_POISSON_VARIANCE],
                                     kg_network_plus(baseline, param[KG_PARAM_COUNT_OFFSET], OFFSET_SHARE));
    kg_real variance = kg_network_plus(noise, param[KG_PARAM_RELATIVE_VARIANCE], kg_watch_square(size));
    kg_real error = kg_watch_min(kg_real_divide(kg_watch_square(innovation), variance), MAX_ERROR);
    kg_real *mean = watch->stats + KG_STAT_ERROR;
    *mean = kg_real_add(*mean, kg_real_divide(kg_watch_minus(error, *mean), ERROR_MEMORY));
}

/* Toward the quick mean: slowly while the slow mean is in its usual range, and fast once not. */
KG_NOINLINE void move_level(kg_watch *watch, kg_real baseline, kg_real unit)
{
    const kg_real *param = watch->param, *means = watch->stats;
    kg_real *level = watch->stats + KG_STAT_LEVEL, move = kg_real_multiply(means[KG_STAT_QUICK], unit);
    if (watch->verdict != KG_CONFIRMED) {
        kg_real excess = kg_real_divide(kg_watch_fourth(means[KG_STAT_SLOW], param[KG_PARAM_SLOW_RANGE]),
                                        watch->rule[KG_RULE_SLOW]);
        kg_real gain =
            kg_real_add(kg_real_divide(KG_REAL_ONE, watch->rule[KG_RULE_LEVEL_MEMORY]), excess);
        move = kg_real_multiply(move, kg_watch_min(gain, MAX_GAIN));
    }
    if (!watch->proportional) {
        *level = kg_real_add(*level, move);
        return;
    }
    kg_real damping = kg_real_multiply(*level, param[KG_PARAM_TYPICAL]);
    if (watch->verdict == KG_CONFIRMED && kg_real_less(move, 0)) {
        damping = kg_watch_min(damping, param[KG_PARAM_COUNT_OFFSET]);
    }
    kg_real factor =
        kg_real_add(KG_REAL_ONE, kg_real_divide(move, with_offset(watch, kg_real_add(baseline, damping))));
    *level = kg_real_multiply(*level, kg_watch_max(factor, MIN_FACTOR));
}

/* Updates the running means, moves the level, and restates the means about the new baseline. */
KG_NOINLINE void track(kg_watch *watch, kg_real value, kg_real usual, kg_real baseline,
                        kg_real skipped)
{
    kg_real *means = watch->stats, unit = residual_unit(watch, baseline);
    kg_real residual = kg_real_divide(kg_watch_minus(value, baseline), unit);
    kg_real medium = watch->rule[KG_RULE_MEDIUM];
    kg_real gap =
        watch->next_step ? kg_watch_min(kg_real_add(skipped, KG_REAL_ONE), medium) : medium;
    means[KG_STAT_LAST] = residual;
    for (uint32_t k = 1; k < 4; k++) {
        kg_real share = kg_real_divide(gap, kg_real_add(gap, watch->rule[KG_RULE_QUICK + k - 1]));
        means[k] =
            watch->verdict == KG_CONFIRMED ? residual : kg_watch_lerp(means[k], residual, share);
    }
    move_level(watch, baseline, unit);
    kg_real moved = kg_watch_at_level(watch, usual), new_unit = residual_unit(watch, moved);
    for (uint32_t k = 0; k < 4; k++) {
        kg_real restated = kg_network_plus(kg_watch_minus(baseline, moved), means[k], unit);
        means[k] = within(kg_real_divide(restated, new_unit),
                          kg_real_multiply(TWO, watch->rule[KG_RULE_OUTLIER_THRESHOLD]));
    }
    kg_real z_score = kg_watch_z_score(watch, value);
    watch->stats[KG_STAT_Z_CHANGE] =
        gap == KG_REAL_ONE ? kg_watch_minus(z_score, watch->stats[KG_STAT_Z_SCORE]) : 0;
    watch->stats[KG_STAT_Z_SCORE] = z_score;
}

KG_NOINLINE void store_stats(kg_watch *watch, uint64_t *state, uint32_t sensor)
{
    uint32_t stats = watch->stats_at + sensor * KG_WATCH_STATS_WORDS;
    kg_watch_set_half(state, stats, KG_HALF_NEXT_STEP, watch->network->step + 1);
    for (uint32_t i = 0; i < KG_STATS; i++) {
        kg_watch_set_half(state, stats, KG_HALF_STATS + i, kg_watch_pack(watch->stats[i]));
    }
    if (sensor < watch->network->served) {
        const kg_real *means = watch->stats;
        uint32_t half = sensor * KG_WATCH_DAILY_BINS + kg_watch_bin(watch, watch->network->step);
        kg_real detail = within(kg_watch_minus(means[KG_STAT_LAST], means[KG_STAT_MEDIUM]),
                             kg_real_multiply(THREE, watch->param[KG_PARAM_SLOW_RANGE]));
        kg_real daily = kg_watch_unpack(kg_watch_half(state, watch->daily_at, half));
        kg_watch_set_half(state, watch->daily_at, half,
                 kg_watch_pack(kg_watch_lerp(daily, detail, watch->rule[KG_RULE_DAILY_GAIN])));
    }
}

/* Returns KG_OK, or KG_NETWORK_DOUBTED for an outlier, or KG_NETWORK_STUCK. */
int kg_watch_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real value,
                     kg_real usual)
{
    kg_watch own, *watch = &own;
    if (!kg_watch_begin(watch, network)) {
        return KG_OK;
    }
    kg_watch_load(watch, state, sensor);
    if (watch->network->reader->failed || (watch->proportional && !kg_real_positive(usual))) {
        return KG_OK;
    }
    kg_real skipped = kg_real_of((kg_value)watch->network->step - watch->next_step, 0);
    kg_real medium = watch->rule[KG_RULE_MEDIUM], baseline = kg_watch_at_level(watch, usual);
    kg_real decay = kg_real_divide(medium, kg_real_add(medium, skipped));
    kg_real forecast = kg_network_plus(
        baseline, kg_real_multiply(residual_unit(watch, baseline), watch->stats[KG_STAT_QUICK]), decay);
    classify(watch, value, usual, baseline, forecast);
    uint32_t fields = watch->verdict << KG_FAULT_VERDICT | watch->run << KG_FAULT_RUN |
                      watch->above << KG_FAULT_ABOVE | watch->evidence << KG_FAULT_EVIDENCE;
    state[watch->faults_at + sensor] = (uint64_t)fields << 32 | kg_watch_pack(value);
    if (watch->verdict == KG_STUCK && watch->horizons) { /* Forget the run's start. */
        uint32_t stats = watch->stats_at + sensor * KG_WATCH_STATS_WORDS;
        for (uint32_t i = 0; i < KG_STAT_LEVEL; i++) {
            kg_watch_set_half(state, stats, KG_HALF_STATS + i, 0);
        }
    }
    if (watch->verdict > KG_CONFIRMED) {
        return watch->verdict == KG_STUCK ? KG_NETWORK_STUCK : KG_NETWORK_DOUBTED;
    }
    if (watch->horizons) {
        update_error(watch, kg_watch_minus(value, forecast), baseline);
        track(watch, value, usual, baseline, skipped);
        store_stats(watch, state, sensor);
    }
    return KG_OK;
}
