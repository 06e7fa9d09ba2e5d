/* From the watches of a sensor and its neighbours to features and gates. */
#include "kg_watch_situation.h"

enum { NEIGHBOUR, WEIGHTS, NEIGHBOUR_WORDS = WEIGHTS + 2 };
enum { SOURCE, START, SLOPE, RAMP_WORDS };
enum { BY_PERSISTENCE, BY_KINSHIP, BY_STANDING, BY_EXPECTED, BY_LEADERS, BY_ERROR, SOURCES };

#define ABSENT_WEIGHT KG_REAL(858993459, -33) /* 0.1 */

/* The weight that a neighbour's trail deserves, which is then in the watch. */
KG_NOINLINE kg_real heed(kg_watch *watch, const uint64_t *state, uint32_t sensor, uint32_t newest)
{
    kg_watch_load(watch, state, sensor);
    if (!watch->next_step || watch->verdict > KG_SURGE) {
        return 0;
    }
    kg_real strain =
        kg_real_add(kg_watch_fourth(watch->trail[KG_TRAIL_MEANS + 3], watch->habit[KG_HABIT_BAND]),
                    kg_watch_fourth(watch->trail[KG_TRAIL_ERROR], watch->rule[KG_RULE_RARE_ERROR]));
    kg_real age = kg_real_of((kg_value)newest - watch->next_step + 1, 0);
    return kg_real_divide(KG_REAL_ONE,
                          kg_watch_square(kg_real_multiply(kg_real_add(KG_REAL_ONE, strain), age)));
}

KG_NOINLINE uint32_t next_step_of(const kg_watch *watch, const uint64_t *state, uint32_t sensor)
{
    int known = state && sensor < watch->network->sensors;
    return known ? kg_watch_half(state, watch->trails_at + sensor * KG_WATCH_TRAIL_WORDS,
                                 KG_HALF_NEXT_STEP)
                 : 0;
}

KG_NOINLINE void gather(situation *now, const uint64_t *state, uint32_t sensor)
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
        now->group[LIKE][k] = now->group[LEADERS][k] = 0;
    }
    for (uint32_t i = 0, at = first; i < watch->neighbours; i++, at += NEIGHBOUR_WORDS) {
        uint32_t other = kg_word(reader, at + NEIGHBOUR);
        kg_real trust =
            other < watch->network->sensors ? heed(watch, state, other, now->newest) : 0;
        for (uint32_t g = 0; trust && g < GROUPS; g++) {
            kg_real weight = kg_real_multiply(trust, kg_real_at(reader, at + WEIGHTS + g)),
                    *sums = now->group[g];
            for (uint32_t k = 0; k < PRESENT; k++) {
                sums[k] = kg_network_plus(sums[k], weight,
                                          watch->trail[k == STOOD ? KG_TRAIL_STANDING : k]);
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

/* How far a group is from the sensor, in one of its figures. */
KG_NOINLINE kg_real apart(const situation *now, uint32_t group, uint32_t k)
{
    kg_real own = now->watch->trail[k == STOOD ? KG_TRAIL_STANDING : k];
    kg_real gap =
        kg_watch_minus(now->group[group][k], kg_real_multiply(now->group[group][PRESENT], own));
    return kg_real_multiply(now->watch->habit[KG_HABIT_KINSHIP + group], gap);
}

/* A level a little off the profile's tends to return to it. One far off has shifted. */
KG_NOINLINE kg_real pull(situation *now)
{
    const kg_watch *watch = now->watch;
    kg_real level = watch->trail[KG_TRAIL_LEVEL], unit = watch->habit[KG_HABIT_UNIT];
    kg_real offset = kg_real_divide(level, unit), departure = offset;
    if (watch->proportional) {
        kg_real excess = kg_watch_minus(level, KG_REAL_ONE);
        offset = kg_real_divide(excess, kg_real_multiply(level, unit));
        departure = kg_real_divide(excess, kg_watch_least(level, KG_REAL_ONE));
    }
    kg_real far = kg_watch_fourth(departure, watch->rule[KG_RULE_USUAL_LEVEL]);
    now->familiarity = kg_real_divide(KG_REAL_ONE, kg_real_add(KG_REAL_ONE, far));
    return kg_real_multiply(offset, now->familiarity);
}

KG_NOINLINE void set_features(situation *now, const uint64_t *state, uint32_t sensor)
{
    const kg_watch *watch = now->watch;
    const kg_real *leaders = now->group[LEADERS];
    kg_real *feature = now->feature;
    for (uint32_t k = 0; k <= STANDING; k++) {
        KG_OPAQUE(k); /* or the loop becomes memcpy */
        feature[k] = watch->trail[k];
    }
    feature[EXPECTED] = kg_watch_standing(watch, now->base);
    feature[CONSTANT] = KG_REAL_ONE;
    feature[PULL] = pull(now);
    for (uint32_t k = 0; k < 2; k++) {
        uint32_t bin = kg_watch_bin(watch, k ? watch->next_step - 1 : watch->network->step);
        uint32_t word = watch->next_step ? kg_watch_half(state, watch->shapes_at,
                                                         sensor * KG_WATCH_SHAPE_BINS + bin)
                                         : 0;
        feature[SHAPE_THEN + k] = kg_watch_unpack(word);
    }
    for (uint32_t k = 0; k < 3; k++) {
        feature[LIKE_MEANS + k] = apart(now, LIKE, k);
    }
    feature[LEADERS_CHANGE] =
        kg_real_multiply(watch->habit[KG_HABIT_LEAD], kg_watch_minus(leaders[0], leaders[1]));
    feature[LEADERS_LAST] = apart(now, LEADERS, 0);
    feature[LEADERS_STANDING] = apart(now, LEADERS, STOOD);
    feature[CHANGE] = watch->trail[KG_TRAIL_CHANGE];
}

KG_NOINLINE void set_gates(situation *now)
{
    const kg_watch *watch = now->watch;
    const kg_real *leaders = now->group[LEADERS];
    kg_reader *reader = watch->network->reader;
    kg_real source[SOURCES];
    source[BY_PERSISTENCE] = watch->habit[KG_HABIT_PERSISTENCE];
    source[BY_KINSHIP] = watch->habit[KG_HABIT_KINSHIP];
    source[BY_STANDING] = now->feature[STANDING];
    source[BY_EXPECTED] = now->feature[EXPECTED];
    if (watch->proportional) {
        kg_real total = kg_network_plus(now->base, KG_WHOLE(4, 2), watch->habit[KG_HABIT_CUSHION]);
        source[BY_EXPECTED] = kg_real_divide(now->base, total);
    }
    source[BY_LEADERS] = kg_network_plus(
        leaders[STOOD], kg_watch_minus(KG_REAL_ONE, leaders[PRESENT]), now->feature[STANDING]);
    source[BY_ERROR] = watch->trail[KG_TRAIL_ERROR];
    now->gate[0] = KG_REAL_ONE;
    for (uint32_t g = 1, at = watch->ramps_at; g < watch->gates; g++, at += RAMP_WORDS) {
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
    gather(now, state, sensor);
    kg_watch_load(watch, state, sensor);
    now->base = kg_watch_at_level(watch, usual);
    set_features(now, state, sensor);
    set_gates(now);
}
