/* Computes a forecasting regression's inputs (the "situation") from the running statistics
 * ("watches") of a sensor and its neighbours. The features are mostly recent residuals and the
 * neighbours' weighted means. The gates are ramps from 0 to 1 that blend sets of weights. */
#include "kg_watch_situation.h"

enum { NEIGHBOUR, WEIGHTS, NEIGHBOUR_WORDS = WEIGHTS + 2 };
enum { SOURCE, START, SLOPE, GATE_WORDS };
enum { BY_AUTOCORRELATION, BY_CORRELATED, BY_Z_SCORE, BY_BASELINE, BY_LEADING, BY_ERROR, SOURCES };

#define ABSENT_WEIGHT KG_REAL(858993459, -33) /* 0.1 */

/* Loads a neighbour, and returns its weight: 1 / ((1 + excess) age)^2, or 0 after an outlier. */
KG_NOINLINE kg_real reliability(kg_watch *watch, const uint64_t *state, uint32_t sensor, uint32_t newest)
{
    kg_watch_load(watch, state, sensor);
    if (!watch->next_step || watch->verdict > KG_CONFIRMED) {
        return 0;
    }
    kg_real excess =
        kg_real_add(kg_watch_fourth(watch->stats[KG_STAT_SLOW], watch->param[KG_PARAM_SLOW_RANGE]),
                    kg_watch_fourth(watch->stats[KG_STAT_ERROR], watch->rule[KG_RULE_RARE_ERROR]));
    kg_real age = kg_real_of((kg_value)newest - watch->next_step + 1, 0);
    return kg_real_divide(KG_REAL_ONE,
                          kg_watch_square(kg_real_multiply(kg_real_add(KG_REAL_ONE, excess), age)));
}

KG_NOINLINE uint32_t next_step_of(const kg_watch *watch, const uint64_t *state, uint32_t sensor)
{
    int known = state && sensor < watch->network->sensors;
    return known ? kg_watch_half(state, watch->stats_at + sensor * KG_WATCH_STATS_WORDS,
                                 KG_HALF_NEXT_STEP)
                 : 0;
}

/* Each group of neighbours' weighted mean statistics, shrunk toward 0 by ABSENT_WEIGHT. */
KG_NOINLINE void average(situation *now, const uint64_t *state, uint32_t sensor)
{
    kg_watch *watch = now->watch;
    kg_reader *reader = watch->network->reader;
    uint32_t first = watch->neighbours_at + sensor * watch->neighbours * NEIGHBOUR_WORDS;
    now->newest = next_step_of(watch, state, sensor);
    for (uint32_t i = 0; i < watch->neighbours; i++) {
        uint32_t step = next_step_of(watch, state, kg_word(reader, first + i * NEIGHBOUR_WORDS));
        now->newest = step > now->newest ? step : now->newest;
    }
    for (uint32_t k = 0; k < GROUP_REALS; k++) {
        KG_OPAQUE(k); /* or the loop becomes memset */
        now->group[CORRELATED][k] = now->group[LEADING][k] = 0;
    }
    for (uint32_t i = 0, at = first; i < watch->neighbours; i++, at += NEIGHBOUR_WORDS) {
        uint32_t other = kg_word(reader, at + NEIGHBOUR);
        kg_real trust =
            other < watch->network->sensors ? reliability(watch, state, other, now->newest) : 0;
        for (uint32_t g = 0; trust && g < GROUPS; g++) {
            kg_real weight = kg_real_multiply(trust, kg_real_at(reader, at + WEIGHTS + g)),
                    *sums = now->group[g];
            for (uint32_t k = 0; k < PRESENT; k++) {
                sums[k] = kg_network_plus(sums[k], weight,
                                          watch->stats[k == GROUP_Z ? KG_STAT_Z_SCORE : k]);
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

/* (a group's statistic k - the sensor's own) * the group's correlation with the sensor */
KG_NOINLINE kg_real apart(const situation *now, uint32_t group, uint32_t k)
{
    kg_real own = now->watch->stats[k == GROUP_Z ? KG_STAT_Z_SCORE : k];
    kg_real gap =
        kg_watch_minus(now->group[group][k], kg_real_multiply(now->group[group][PRESENT], own));
    return kg_real_multiply(now->watch->param[KG_PARAM_CORRELATED + group], gap);
}

/* A level a little off the profile's tends to return to it. One far off has shifted. */
KG_NOINLINE kg_real level_offset(situation *now)
{
    const kg_watch *watch = now->watch;
    kg_real level = watch->stats[KG_STAT_LEVEL], unit = watch->param[KG_PARAM_SCALE];
    kg_real offset = kg_real_divide(level, unit), shift = offset;
    if (watch->proportional) {
        kg_real excess = kg_watch_minus(level, KG_REAL_ONE);
        offset = kg_real_divide(excess, kg_real_multiply(level, unit));
        shift = kg_real_divide(excess, kg_watch_min(level, KG_REAL_ONE));
    }
    kg_real far = kg_watch_fourth(shift, watch->rule[KG_RULE_USUAL_LEVEL]);
    now->familiarity = kg_real_divide(KG_REAL_ONE, kg_real_add(KG_REAL_ONE, far));
    return kg_real_multiply(offset, now->familiarity);
}

KG_NOINLINE void set_features(situation *now, const uint64_t *state, uint32_t sensor)
{
    const kg_watch *watch = now->watch;
    const kg_real *leading = now->group[LEADING];
    kg_real *feature = now->feature;
    for (uint32_t k = 0; k <= Z_SCORE; k++) {
        KG_OPAQUE(k); /* or the loop becomes memcpy */
        feature[k] = watch->stats[k];
    }
    feature[BASELINE_Z] = kg_watch_z_score(watch, now->baseline);
    feature[CONSTANT] = KG_REAL_ONE;
    feature[LEVEL_OFFSET] = level_offset(now);
    for (uint32_t k = 0; k < 2; k++) {
        uint32_t bin = kg_watch_bin(watch, k ? watch->next_step - 1 : watch->network->step);
        uint32_t word = watch->next_step ? kg_watch_half(state, watch->daily_at,
                                                         sensor * KG_WATCH_DAILY_BINS + bin)
                                         : 0;
        feature[DAILY_TARGET + k] = kg_watch_unpack(word);
    }
    for (uint32_t k = 0; k < 3; k++) {
        feature[CORRELATED_MEANS + k] = apart(now, CORRELATED, k);
    }
    feature[LEADING_CHANGE] =
        kg_real_multiply(watch->param[KG_PARAM_LEADING], kg_watch_minus(leading[LAST], leading[QUICK]));
    feature[LEADING_LAST] = apart(now, LEADING, LAST);
    feature[LEADING_Z] = apart(now, LEADING, GROUP_Z);
    feature[Z_CHANGE] = watch->stats[KG_STAT_Z_CHANGE];
}

/* Each but the first is clip((its source - start) * slope, 0, 1). */
KG_NOINLINE void set_gates(situation *now)
{
    const kg_watch *watch = now->watch;
    const kg_real *leading = now->group[LEADING];
    kg_reader *reader = watch->network->reader;
    kg_real source[SOURCES];
    source[BY_AUTOCORRELATION] = watch->param[KG_PARAM_AUTOCORRELATION];
    source[BY_CORRELATED] = watch->param[KG_PARAM_CORRELATED];
    source[BY_Z_SCORE] = now->feature[Z_SCORE];
    source[BY_BASELINE] = now->feature[BASELINE_Z];
    if (watch->proportional) {
        kg_real total = kg_network_plus(now->baseline, KG_WHOLE(4, 2), watch->param[KG_PARAM_COUNT_OFFSET]);
        source[BY_BASELINE] = kg_real_divide(now->baseline, total);
    }
    source[BY_LEADING] = kg_network_plus(
        leading[GROUP_Z], kg_watch_minus(KG_REAL_ONE, leading[PRESENT]), now->feature[Z_SCORE]);
    source[BY_ERROR] = watch->stats[KG_STAT_ERROR];
    now->gate[0] = KG_REAL_ONE;
    for (uint32_t g = 1, at = watch->gates_at; g < watch->gates; g++, at += GATE_WORDS) {
        uint32_t which = kg_word(reader, at + SOURCE);
        kg_real past =
            kg_watch_minus(which < SOURCES ? source[which] : 0, kg_real_at(reader, at + START));
        now->gate[g] = unit_interval(kg_real_multiply(past, kg_real_at(reader, at + SLOPE)));
    }
}

void kg_watch_situation(situation *now, kg_watch *watch, const uint64_t *state, uint32_t sensor,
                        kg_real usual)
{
    now->watch = watch;
    average(now, state, sensor);
    kg_watch_load(watch, state, sensor);
    now->baseline = kg_watch_at_level(watch, usual);
    set_features(now, state, sensor);
    set_gates(now);
}
