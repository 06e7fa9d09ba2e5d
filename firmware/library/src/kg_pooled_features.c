/* Computes a forecasting regression's covariates from the running statistics of a sensor and two
 * groups of neighbours, CORRELATED and LEADING. The features are mostly recent residuals from the
 * baseline: the usual reading, scaled or shifted by the sensor's "level". The gates are ramps from
 * 0 to 1 that blend sets of weights. trainer/network/pooled/features.py has the same in floats. */
#include "kg_pooled_features.h"

enum { NEIGHBOUR, WEIGHTS, NEIGHBOUR_WORDS = WEIGHTS + 2 }; /* stored: its index, two groups' weights */
enum { SOURCE, START, SLOPE, GATE_WORDS }; /* a stored gate; its source is one of the following */
enum { BY_AUTOCORRELATION, BY_CORRELATED, BY_Z_SCORE, BY_BASELINE, BY_LEADING, BY_ERROR, SOURCES };

#define ABSENT_WEIGHT KG_REAL(858993459, -33) /* 0.1: neighbours of this total weight count half */

/* Loads a neighbour, and returns its weight: 1 / ((1 + excess) age)^2, or 0 after an outlier. The
 * excess = (slow mean / its usual range)^4 + (recent error / a rare one)^4; age is in steps. */
KG_NOINLINE kg_real reliability(kg_pooled *pooled, const uint64_t *state, uint32_t sensor, uint32_t newest)
{
    kg_pooled_load(pooled, state, sensor);
    if (!pooled->next_step || pooled->verdict > KG_CONFIRMED) {
        return 0;
    }
    kg_real excess =
        kg_real_add(kg_pooled_fourth(pooled->stats[KG_STAT_SLOW], pooled->param[KG_PARAM_SLOW_RANGE]),
                    kg_pooled_fourth(pooled->stats[KG_STAT_ERROR], pooled->rule[KG_RULE_RARE_ERROR]));
    kg_real age = kg_real_of((kg_value)newest - pooled->next_step + 1, 0);
    return kg_real_divide(KG_REAL_ONE,
                          kg_pooled_square(kg_real_multiply(kg_real_add(KG_REAL_ONE, excess), age)));
}

/* 1 + the step of a sensor's last believed reading; 0 if there is none. */
KG_NOINLINE uint32_t next_step_of(const kg_pooled *pooled, const uint64_t *state, uint32_t sensor)
{
    int known = state && sensor < pooled->network->sensors;
    return known ? kg_pooled_half(state, pooled->stats_at + sensor * KG_POOLED_STATS_WORDS,
                                 KG_HALF_NEXT_STEP)
                 : 0;
}

/* Each group of neighbours' weighted mean statistics, sum(w x) / (sum(w) + ABSENT_WEIGHT). */
KG_NOINLINE void average(covariates *now, const uint64_t *state, uint32_t sensor)
{
    kg_pooled *pooled = now->pooled;
    kg_reader *reader = pooled->network->reader;
    uint32_t first = pooled->neighbours_at + sensor * pooled->neighbours * NEIGHBOUR_WORDS;
    now->newest = next_step_of(pooled, state, sensor);
    for (uint32_t i = 0; i < pooled->neighbours; i++) {
        uint32_t step = next_step_of(pooled, state, kg_word(reader, first + i * NEIGHBOUR_WORDS));
        now->newest = step > now->newest ? step : now->newest;
    }
    for (uint32_t k = 0; k < GROUP_REALS; k++) {
        KG_OPAQUE(k); /* or the loop becomes memset */
        now->group[CORRELATED][k] = now->group[LEADING][k] = 0;
    }
    for (uint32_t i = 0, at = first; i < pooled->neighbours; i++, at += NEIGHBOUR_WORDS) {
        uint32_t other = kg_word(reader, at + NEIGHBOUR);
        kg_real factor =
            other < pooled->network->sensors ? reliability(pooled, state, other, now->newest) : 0;
        for (uint32_t g = 0; factor && g < GROUPS; g++) {
            kg_real weight = kg_real_multiply(factor, kg_real_at(reader, at + WEIGHTS + g)),
                    *sums = now->group[g];
            for (uint32_t k = 0; k < PRESENT; k++) {
                sums[k] = kg_network_plus(sums[k], weight,
                                          pooled->stats[k == GROUP_Z ? KG_STAT_Z_SCORE : k]);
            }
            sums[PRESENT] = kg_real_add(sums[PRESENT], weight);
        }
    }
    for (uint32_t g = 0; g < GROUPS; g++) {
        kg_real total = kg_real_add(now->group[g][PRESENT], ABSENT_WEIGHT);
        for (uint32_t k = 0; k < GROUP_REALS; k++) {
            now->group[g][k] = kg_real_divide(now->group[g][k], total);
        }
    }
}

/* (a group's statistic k - its share reporting * the sensor's own) * the group's correlation */
KG_NOINLINE kg_real neighbour_feature(const covariates *now, uint32_t group, uint32_t k)
{
    kg_real own = now->pooled->stats[k == GROUP_Z ? KG_STAT_Z_SCORE : k];
    kg_real gap =
        kg_pooled_minus(now->group[group][k], kg_real_multiply(now->group[group][PRESENT], own));
    return kg_real_multiply(now->pooled->param[KG_PARAM_CORRELATED + group], gap);
}

/* The level's offset times familiarity = 1 / (1 + (shift / its most in training)^4). A level a
 * little off the profile's tends to return to it, but one far off has shifted. Both are level / unit
 * for an added level; for a factor, (level - 1) / (level unit) and (level - 1) / min(level, 1). */
KG_NOINLINE kg_real level_offset(covariates *now)
{
    const kg_pooled *pooled = now->pooled;
    kg_real level = pooled->stats[KG_STAT_LEVEL], unit = pooled->param[KG_PARAM_SCALE];
    kg_real offset = kg_real_divide(level, unit), shift = offset;
    if (pooled->proportional) {
        kg_real excess = kg_pooled_minus(level, KG_REAL_ONE);
        offset = kg_real_divide(excess, kg_real_multiply(level, unit));
        shift = kg_real_divide(excess, kg_pooled_min(level, KG_REAL_ONE));
    }
    kg_real far = kg_pooled_fourth(shift, pooled->rule[KG_RULE_USUAL_LEVEL]);
    now->familiarity = kg_real_divide(KG_REAL_ONE, kg_real_add(KG_REAL_ONE, far));
    return kg_real_multiply(offset, now->familiarity);
}

KG_NOINLINE void set_features(covariates *now, const uint64_t *state, uint32_t sensor)
{
    const kg_pooled *pooled = now->pooled;
    const kg_real *leading = now->group[LEADING];
    kg_real *feature = now->feature;
    for (uint32_t k = 0; k <= Z_SCORE; k++) {
        KG_OPAQUE(k); /* or the loop becomes memcpy */
        feature[k] = pooled->stats[k];
    }
    feature[BASELINE_Z] = kg_pooled_z_score(pooled, now->baseline);
    feature[CONSTANT] = KG_REAL_ONE;
    feature[LEVEL_OFFSET] = level_offset(now);
    for (uint32_t k = 0; k < 2; k++) { /* at the forecast's time of day, and the last reading's */
        uint32_t bin = kg_pooled_bin(pooled, k ? pooled->next_step - 1 : pooled->network->step);
        uint32_t word = pooled->next_step ? kg_pooled_half(state, pooled->daily_at,
                                                         sensor * KG_POOLED_DAILY_BINS + bin)
                                         : 0;
        feature[DAILY_TARGET + k] = kg_pooled_unpack(word);
    }
    for (uint32_t k = 0; k < 3; k++) {
        feature[CORRELATED_MEANS + k] = neighbour_feature(now, CORRELATED, k);
    }
    feature[LEADING_CHANGE] =
        kg_real_multiply(pooled->param[KG_PARAM_LEADING], kg_pooled_minus(leading[LAST], leading[QUICK]));
    feature[LEADING_LAST] = neighbour_feature(now, LEADING, LAST);
    feature[LEADING_Z] = neighbour_feature(now, LEADING, GROUP_Z);
    feature[Z_CHANGE] = pooled->stats[KG_STAT_Z_CHANGE];
}

/* Each gate but the first, which is 1, is clip((its source - start) * slope, 0, 1). */
KG_NOINLINE void set_gates(covariates *now)
{
    const kg_pooled *pooled = now->pooled;
    const kg_real *leading = now->group[LEADING];
    kg_reader *reader = pooled->network->reader;
    kg_real source[SOURCES];
    source[BY_AUTOCORRELATION] = pooled->param[KG_PARAM_AUTOCORRELATION];
    source[BY_CORRELATED] = pooled->param[KG_PARAM_CORRELATED];
    source[BY_Z_SCORE] = now->feature[Z_SCORE];
    source[BY_BASELINE] = now->feature[BASELINE_Z];
    if (pooled->proportional) { /* baseline / (baseline + 4 c); below a count c, noise is Poisson */
        kg_real total = kg_network_plus(now->baseline, KG_WHOLE(4, 2), pooled->param[KG_PARAM_COUNT_OFFSET]);
        source[BY_BASELINE] = kg_real_divide(now->baseline, total);
    }
    source[BY_LEADING] = kg_network_plus( /* their Z, with the sensor's own for those absent */
        leading[GROUP_Z], kg_pooled_minus(KG_REAL_ONE, leading[PRESENT]), now->feature[Z_SCORE]);
    source[BY_ERROR] = pooled->stats[KG_STAT_ERROR];
    now->gate[0] = KG_REAL_ONE;
    for (uint32_t g = 1, at = pooled->gates_at; g < pooled->gates; g++, at += GATE_WORDS) {
        uint32_t which = kg_word(reader, at + SOURCE);
        kg_real past =
            kg_pooled_minus(which < SOURCES ? source[which] : 0, kg_real_at(reader, at + START));
        now->gate[g] = unit_interval(kg_real_multiply(past, kg_real_at(reader, at + SLOPE)));
    }
}

void kg_pooled_covariates(covariates *now, kg_pooled *pooled, const uint64_t *state, uint32_t sensor,
                        kg_real profile)
{
    now->pooled = pooled;
    average(now, state, sensor);
    kg_pooled_load(pooled, state, sensor);
    now->baseline = kg_pooled_at_level(pooled, profile);
    set_features(now, state, sensor);
    set_gates(now);
}
