/* Takes one reading into a sensor's state. The reading is classed as accepted, an outlier or stuck.
 * An accepted one updates exponential moving averages of the residual, and the level, which scales
 * or shifts the profile (the usual reading at that time) to a baseline.
 * trainer/network/pooled/updates.py has the same in floats, and explains these constants. */
#include "kg_pooled.h"

#define STUCK_EVIDENCE (1u << 20) /* Repeats of one value add evidence; at this, it is stuck. */

#define TWO KG_WHOLE(2, 1) /* KG_WHOLE(n, floor(log2 n)) is n as a software float. */
#define THREE KG_WHOLE(3, 1)
#define FAR_FROM KG_WHOLE(10, 3)
#define ERROR_MEMORY KG_WHOLE(12, 3) /* steps */
#define MAX_ERROR KG_WHOLE(100, 6) /* the most that one reading counts for */
#define MAX_GAIN KG_REAL(3 << 28, -30) /* 3/4, of the level */
#define MIN_FACTOR KG_REAL(1 << 29, -39) /* 1/1024: the least factor on a level in one step */
#define OFFSET_SHARE KG_REAL(1 << 29, -35) /* 1/64 */

KG_NOINLINE kg_real with_offset(const kg_pooled *pooled, kg_real expected)
{
    return kg_real_add(kg_pooled_max(expected, 0), pooled->param[KG_PARAM_COUNT_OFFSET]);
}

/* The change of a reading that is one unit of residual. */
KG_NOINLINE kg_real residual_unit(const kg_pooled *pooled, kg_real expected)
{
    kg_real unit = pooled->param[KG_PARAM_SCALE];
    return pooled->proportional ? kg_real_multiply(unit, with_offset(pooled, expected)) : unit;
}

kg_real kg_pooled_z_score(const kg_pooled *pooled, kg_real value)
{
    kg_real typical = kg_pooled_at_level(pooled, pooled->param[KG_PARAM_TYPICAL]);
    kg_real middle = kg_real_multiply(kg_real_add(value, typical), KG_REAL_HALF);
    return kg_real_divide(kg_pooled_minus(value, typical), residual_unit(pooled, middle));
}

/* The error over the outlier threshold; symmetric in the value and its forecast. */
KG_NOINLINE kg_real outlier_ratio(const kg_pooled *pooled, kg_real value, kg_real expected)
{
    kg_real unit = residual_unit(pooled, kg_pooled_min(value, expected));
    kg_real threshold = kg_real_multiply(unit, pooled->rule[KG_RULE_OUTLIER_THRESHOLD]);
    return kg_real_divide(kg_pooled_abs(kg_pooled_minus(value, expected)), threshold);
}

/* Sets the verdict. A reading within the outlier threshold is accepted. Two outliers in a row on
 * one side confirm a change of level; four, if they lie over 10 thresholds away. */
KG_NOINLINE void classify(kg_pooled *pooled, kg_real value, kg_real profile, kg_real baseline, kg_real forecast)
{
    const kg_real *param = pooled->param;
    uint32_t word = kg_pooled_pack(value), above = (uint32_t)kg_real_less(forecast, value);
    int repeated = pooled->verdict != KG_NO_READING && word == kg_pooled_pack(pooled->last);
    int at_limit =
        word == kg_pooled_pack(pooled->rule[KG_RULE_FLOOR]) || word == kg_pooled_pack(pooled->rule[KG_RULE_CEILING]);
    kg_real ratio = outlier_ratio(pooled, value, forecast), weight = param[KG_PARAM_REPEAT_EVIDENCE];
    if (at_limit) { /* It counts as far as it is unexpected: zeros at night are no evidence. */
        kg_real unit = pooled->proportional ? with_offset(pooled, baseline)
                                          : kg_real_multiply(THREE, param[KG_PARAM_SCALE]);
        kg_real share = kg_real_divide(kg_pooled_abs(kg_pooled_minus(value, baseline)), unit);
        weight =
            kg_real_multiply(param[KG_PARAM_LIMIT_EVIDENCE], kg_pooled_min(share, KG_REAL_ONE));
    }
    weight = kg_pooled_min(kg_pooled_abs(weight), KG_REAL_ONE);
    pooled->evidence += (uint32_t)kg_real_round(kg_real_multiply(weight, KG_WHOLE(STUCK_EVIDENCE, 20)));
    pooled->evidence = !repeated ? 0 : pooled->evidence < STUCK_EVIDENCE ? pooled->evidence : STUCK_EVIDENCE;
    int far = kg_real_less(FAR_FROM, ratio) && !at_limit;
    pooled->run = above == pooled->above ? pooled->run : 0;
    pooled->above = above;
    if (!kg_real_less(KG_REAL_ONE, ratio)) {
        pooled->verdict = KG_ACCEPTED;
        pooled->run = 0;
    } else if (kg_real_less(outlier_ratio(pooled, value, profile), KG_REAL_HALF)) { /* back at the profile */
        pooled->verdict = KG_CONFIRMED;
        pooled->run = 0;
    } else if (repeated && pooled->run) {
        pooled->verdict = KG_FAR_OUTLIER;
        pooled->evidence = far ? 0 : STUCK_EVIDENCE;
    } else {
        pooled->run = pooled->run < 4 ? pooled->run + 1 : 4;
        pooled->verdict = pooled->run >= (far ? 4u : 2u) ? KG_CONFIRMED : far ? KG_FAR_OUTLIER : KG_OUTLIER;
    }
    if (pooled->evidence == STUCK_EVIDENCE) {
        pooled->verdict = KG_STUCK;
    }
}

KG_NOINLINE kg_real within(kg_real x, kg_real most)
{
    return kg_pooled_min(kg_pooled_max(x, kg_real_negate(most)), most);
}

/* The running mean of innovation^2 / its usual variance. */
KG_NOINLINE void update_error(kg_pooled *pooled, kg_real innovation, kg_real baseline)
{
    const kg_real *param = pooled->param;
    kg_real size = kg_pooled_feature_unit(pooled, baseline);
    kg_real noise = kg_real_multiply(param[KG_PARAM_POISSON_VARIANCE],
                                     kg_network_plus(baseline, param[KG_PARAM_COUNT_OFFSET], OFFSET_SHARE));
    kg_real variance = kg_network_plus(noise, param[KG_PARAM_RELATIVE_VARIANCE], kg_pooled_square(size));
    kg_real error = kg_pooled_min(kg_real_divide(kg_pooled_square(innovation), variance), MAX_ERROR);
    kg_real *mean = pooled->stats + KG_STAT_ERROR;
    *mean = kg_real_add(*mean, kg_real_divide(kg_pooled_minus(error, *mean), ERROR_MEMORY));
}

/* Moves the level toward the quick mean: slowly, unless the slow mean leaves its usual range. */
KG_NOINLINE void move_level(kg_pooled *pooled, kg_real baseline, kg_real unit)
{
    const kg_real *param = pooled->param, *means = pooled->stats;
    kg_real *level = pooled->stats + KG_STAT_LEVEL, move = kg_real_multiply(means[KG_STAT_QUICK], unit);
    if (pooled->verdict != KG_CONFIRMED) {
        kg_real excess = kg_real_divide(kg_pooled_fourth(means[KG_STAT_SLOW], param[KG_PARAM_SLOW_RANGE]),
                                        pooled->rule[KG_RULE_SLOW]);
        kg_real gain =
            kg_real_add(kg_real_divide(KG_REAL_ONE, pooled->rule[KG_RULE_LEVEL_MEMORY]), excess);
        move = kg_real_multiply(move, kg_pooled_min(gain, MAX_GAIN));
    }
    if (!pooled->proportional) {
        *level = kg_real_add(*level, move);
        return;
    }
    kg_real damping = kg_real_multiply(*level, param[KG_PARAM_TYPICAL]);
    if (pooled->verdict == KG_CONFIRMED && kg_real_less(move, 0)) {
        damping = kg_pooled_min(damping, param[KG_PARAM_COUNT_OFFSET]);
    }
    kg_real factor =
        kg_real_add(KG_REAL_ONE, kg_real_divide(move, with_offset(pooled, kg_real_add(baseline, damping))));
    *level = kg_real_multiply(*level, kg_pooled_max(factor, MIN_FACTOR));
}

/* Updates the running means, moves the level, and restates the means about the new baseline. */
KG_NOINLINE void track(kg_pooled *pooled, kg_real value, kg_real profile, kg_real baseline,
                        kg_real skipped)
{
    kg_real *means = pooled->stats, unit = residual_unit(pooled, baseline);
    kg_real residual = kg_real_divide(kg_pooled_minus(value, baseline), unit);
    kg_real medium = pooled->rule[KG_RULE_MEDIUM];
    kg_real gap =
        pooled->next_step ? kg_pooled_min(kg_real_add(skipped, KG_REAL_ONE), medium) : medium;
    means[KG_STAT_LAST] = residual;
    for (uint32_t k = 1; k < 4; k++) {
        kg_real share = kg_real_divide(gap, kg_real_add(gap, pooled->rule[KG_RULE_QUICK + k - 1]));
        means[k] =
            pooled->verdict == KG_CONFIRMED ? residual : kg_pooled_lerp(means[k], residual, share);
    }
    move_level(pooled, baseline, unit);
    kg_real moved = kg_pooled_at_level(pooled, profile), new_unit = residual_unit(pooled, moved);
    for (uint32_t k = 0; k < 4; k++) {
        kg_real restated = kg_network_plus(kg_pooled_minus(baseline, moved), means[k], unit);
        means[k] = within(kg_real_divide(restated, new_unit),
                          kg_real_multiply(TWO, pooled->rule[KG_RULE_OUTLIER_THRESHOLD]));
    }
    kg_real z_score = kg_pooled_z_score(pooled, value);
    pooled->stats[KG_STAT_Z_CHANGE] =
        gap == KG_REAL_ONE ? kg_pooled_minus(z_score, pooled->stats[KG_STAT_Z_SCORE]) : 0;
    pooled->stats[KG_STAT_Z_SCORE] = z_score;
}

/* Saves the statistics, and updates the mean of (last - medium residual) at this time of day. */
KG_NOINLINE void store_stats(kg_pooled *pooled, uint64_t *state, uint32_t sensor)
{
    uint32_t stats = pooled->stats_at + sensor * KG_POOLED_STATS_WORDS;
    kg_pooled_set_half(state, stats, KG_HALF_NEXT_STEP, pooled->network->step + 1);
    for (uint32_t i = 0; i < KG_STATS; i++) {
        kg_pooled_set_half(state, stats, KG_HALF_STATS + i, kg_pooled_pack(pooled->stats[i]));
    }
    if (sensor < pooled->network->served) {
        const kg_real *means = pooled->stats;
        uint32_t half = sensor * KG_POOLED_DAILY_BINS + kg_pooled_bin(pooled, pooled->network->step);
        kg_real departure = within(kg_pooled_minus(means[KG_STAT_LAST], means[KG_STAT_MEDIUM]),
                             kg_real_multiply(THREE, pooled->param[KG_PARAM_SLOW_RANGE]));
        kg_real daily = kg_pooled_unpack(kg_pooled_half(state, pooled->daily_at, half));
        kg_pooled_set_half(state, pooled->daily_at, half,
                 kg_pooled_pack(kg_pooled_lerp(daily, departure, pooled->rule[KG_RULE_DAILY_GAIN])));
    }
}

/* Classifies the reading against baseline + faded quick mean, and tracks it if accepted. */
int kg_pooled_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real value,
                     kg_real profile)
{
    kg_pooled own, *pooled = &own;
    if (!kg_pooled_begin(pooled, network)) {
        return KG_OK;
    }
    kg_pooled_load(pooled, state, sensor);
    if (pooled->network->reader->failed || (pooled->proportional && !kg_real_positive(profile))) {
        return KG_OK;
    }
    kg_real skipped = kg_real_of((kg_value)pooled->network->step - pooled->next_step, 0);
    kg_real medium = pooled->rule[KG_RULE_MEDIUM], baseline = kg_pooled_at_level(pooled, profile);
    kg_real decay = kg_real_divide(medium, kg_real_add(medium, skipped));
    kg_real forecast = kg_network_plus(
        baseline, kg_real_multiply(residual_unit(pooled, baseline), pooled->stats[KG_STAT_QUICK]), decay);
    classify(pooled, value, profile, baseline, forecast);
    uint32_t fields = pooled->verdict << KG_FAULT_VERDICT | pooled->run << KG_FAULT_RUN |
                      pooled->above << KG_FAULT_ABOVE | pooled->evidence << KG_FAULT_EVIDENCE;
    state[pooled->faults_at + sensor] = (uint64_t)fields << 32 | kg_pooled_pack(value);
    if (pooled->verdict == KG_STUCK && pooled->horizons) { /* Forget the run's start. */
        uint32_t stats = pooled->stats_at + sensor * KG_POOLED_STATS_WORDS;
        for (uint32_t i = 0; i < KG_STAT_LEVEL; i++) {
            kg_pooled_set_half(state, stats, KG_HALF_STATS + i, 0);
        }
    }
    if (pooled->verdict > KG_CONFIRMED) {
        return pooled->verdict == KG_STUCK ? KG_NETWORK_STUCK : KG_NETWORK_DOUBTED;
    }
    if (pooled->horizons) {
        update_error(pooled, kg_pooled_minus(value, forecast), baseline);
        track(pooled, value, profile, baseline, skipped);
        store_stats(pooled, state, sensor);
    }
    return KG_OK;
}
