/* Judges each reading, and follows those that are believed. */
#include "kg_watch.h"

#define PROOF (1u << 20)

#define TWO KG_WHOLE(2, 1)
#define THREE KG_WHOLE(3, 1)
#define ABSURD_FROM KG_WHOLE(10, 3)
#define ERROR_MEMORY KG_WHOLE(12, 3)
#define MOST_ERROR KG_WHOLE(100, 6)
#define MOST_GAIN KG_REAL(3 << 28, -30)     /* 3/4 */
#define LEAST_FACTOR KG_REAL(1 << 29, -39)  /* 1/1024 */
#define CUSHION_SHARE KG_REAL(1 << 29, -35) /* 1/64 */

KG_NOINLINE kg_real cushioned(const kg_watch *watch, kg_real expected)
{
    return kg_real_add(kg_watch_most(expected, 0), watch->habit[KG_HABIT_CUSHION]);
}

/* The change of a reading that is one unit of residual. */
KG_NOINLINE kg_real span(const kg_watch *watch, kg_real expected)
{
    kg_real unit = watch->habit[KG_HABIT_UNIT];
    return watch->proportional ? kg_real_multiply(unit, cushioned(watch, expected)) : unit;
}

kg_real kg_watch_standing(const kg_watch *watch, kg_real value)
{
    kg_real centre = kg_watch_at_level(watch, watch->habit[KG_HABIT_CENTRE]);
    kg_real middle = kg_real_multiply(kg_real_add(value, centre), KG_REAL_HALF);
    return kg_real_divide(kg_watch_minus(value, centre), span(watch, middle));
}

/* 1 is just wild. */
KG_NOINLINE kg_real distance(const kg_watch *watch, kg_real value, kg_real expected)
{
    kg_real wild =
        kg_real_multiply(span(watch, kg_watch_least(value, expected)), watch->rule[KG_RULE_WILD]);
    return kg_real_divide(kg_watch_size(kg_watch_minus(value, expected)), wild);
}

KG_NOINLINE void judge(kg_watch *watch, kg_real value, kg_real usual, kg_real base, kg_real guess)
{
    const kg_real *habit = watch->habit;
    uint32_t word = kg_watch_pack(value), above = (uint32_t)kg_real_less(guess, value);
    int repeated = watch->verdict != KG_UNHEARD && word == kg_watch_pack(watch->last);
    int at_bound =
        word == kg_watch_pack(watch->rule[KG_RULE_FLOOR]) || word == kg_watch_pack(watch->rule[KG_RULE_CEILING]);
    kg_real off = distance(watch, value, guess), weight = habit[KG_HABIT_REPEAT];
    if (at_bound) {
        kg_real far = watch->proportional ? cushioned(watch, base)
                                          : kg_real_multiply(THREE, habit[KG_HABIT_UNIT]);
        kg_real share = kg_real_divide(kg_watch_size(kg_watch_minus(value, base)), far);
        weight =
            kg_real_multiply(habit[KG_HABIT_REPEAT_AT_BOUND], kg_watch_least(share, KG_REAL_ONE));
    }
    weight = kg_watch_least(kg_watch_size(weight), KG_REAL_ONE);
    watch->evidence += (uint32_t)kg_real_round(kg_real_multiply(weight, KG_WHOLE(PROOF, 20)));
    watch->evidence = !repeated ? 0 : watch->evidence < PROOF ? watch->evidence : PROOF;
    int absurd = kg_real_less(ABSURD_FROM, off) && !at_bound;
    watch->wilds = above == watch->above ? watch->wilds : 0;
    watch->above = above;
    if (!kg_real_less(KG_REAL_ONE, off)) {
        watch->verdict = KG_BELIEVED;
        watch->wilds = 0;
    } else if (kg_real_less(distance(watch, value, usual), KG_REAL_HALF)) { /* back to normal */
        watch->verdict = KG_SURGE;
        watch->wilds = 0;
    } else if (repeated && watch->wilds) {
        watch->verdict = KG_ABSURD;
        watch->evidence = absurd ? 0 : PROOF;
    } else {
        watch->wilds = watch->wilds < 4 ? watch->wilds + 1 : 4;
        watch->verdict = watch->wilds >= (absurd ? 4u : 2u) ? KG_SURGE
                         : absurd                           ? KG_ABSURD
                                                            : KG_WILD;
    }
    if (watch->evidence == PROOF) {
        watch->verdict = KG_STUCK;
    }
}

KG_NOINLINE kg_real within(kg_real x, kg_real most)
{
    return kg_watch_least(kg_watch_most(x, kg_real_negate(most)), most);
}

KG_NOINLINE void note_error(kg_watch *watch, kg_real surprise, kg_real base)
{
    const kg_real *habit = watch->habit;
    kg_real reach = kg_watch_reach(watch, base);
    kg_real noise = kg_real_multiply(habit[KG_HABIT_NOISE],
                                     kg_network_plus(base, habit[KG_HABIT_CUSHION], CUSHION_SHARE));
    kg_real variance = kg_network_plus(noise, habit[KG_HABIT_SWING], kg_watch_square(reach));
    kg_real error = kg_watch_least(kg_real_divide(kg_watch_square(surprise), variance), MOST_ERROR);
    kg_real *mean = watch->trail + KG_TRAIL_ERROR;
    *mean = kg_real_add(*mean, kg_real_divide(kg_watch_minus(error, *mean), ERROR_MEMORY));
}

/* The level moves slowly while the means are ordinary, and fast once they are not. */
KG_NOINLINE void move_level(kg_watch *watch, kg_real base, kg_real width)
{
    const kg_real *habit = watch->habit, *means = watch->trail + KG_TRAIL_MEANS;
    kg_real *level = watch->trail + KG_TRAIL_LEVEL, move = kg_real_multiply(means[1], width);
    if (watch->verdict != KG_SURGE) {
        kg_real strain = kg_real_divide(kg_watch_fourth(means[3], habit[KG_HABIT_BAND]),
                                        watch->rule[KG_RULE_SLOW]);
        kg_real gain =
            kg_real_add(kg_real_divide(KG_REAL_ONE, watch->rule[KG_RULE_LEVEL_MEMORY]), strain);
        move = kg_real_multiply(move, kg_watch_least(gain, MOST_GAIN));
    }
    if (!watch->proportional) {
        *level = kg_real_add(*level, move);
        return;
    }
    kg_real steady = kg_real_multiply(*level, habit[KG_HABIT_CENTRE]);
    if (watch->verdict == KG_SURGE && kg_real_less(move, 0)) {
        steady = kg_watch_least(steady, habit[KG_HABIT_CUSHION]);
    }
    kg_real factor =
        kg_real_add(KG_REAL_ONE, kg_real_divide(move, cushioned(watch, kg_real_add(base, steady))));
    *level = kg_real_multiply(*level, kg_watch_most(factor, LEAST_FACTOR));
}

KG_NOINLINE void follow(kg_watch *watch, kg_real value, kg_real usual, kg_real base,
                        kg_real skipped)
{
    kg_real *means = watch->trail + KG_TRAIL_MEANS, width = span(watch, base);
    kg_real residual = kg_real_divide(kg_watch_minus(value, base), width);
    kg_real medium = watch->rule[KG_RULE_MEDIUM];
    kg_real gap =
        watch->next_step ? kg_watch_least(kg_real_add(skipped, KG_REAL_ONE), medium) : medium;
    means[0] = residual;
    for (uint32_t k = 1; k < 4; k++) {
        kg_real share = kg_real_divide(gap, kg_real_add(gap, watch->rule[KG_RULE_QUICK + k - 1]));
        means[k] =
            watch->verdict == KG_SURGE ? residual : kg_watch_toward(means[k], residual, share);
    }
    move_level(watch, base, width);
    kg_real moved = kg_watch_at_level(watch, usual), new_width = span(watch, moved);
    for (uint32_t k = 0; k < 4; k++) {
        kg_real rebased = kg_network_plus(kg_watch_minus(base, moved), means[k], width);
        means[k] = within(kg_real_divide(rebased, new_width),
                          kg_real_multiply(TWO, watch->rule[KG_RULE_WILD]));
    }
    kg_real stood = kg_watch_standing(watch, value);
    watch->trail[KG_TRAIL_CHANGE] =
        gap == KG_REAL_ONE ? kg_watch_minus(stood, watch->trail[KG_TRAIL_STANDING]) : 0;
    watch->trail[KG_TRAIL_STANDING] = stood;
}

KG_NOINLINE void store_trail(kg_watch *watch, uint64_t *state, uint32_t sensor)
{
    uint32_t trail = watch->trails_at + sensor * KG_WATCH_TRAIL_WORDS;
    kg_watch_set_half(state, trail, KG_HALF_NEXT_STEP, watch->network->step + 1);
    for (uint32_t i = 0; i < KG_TRAIL_REALS; i++) {
        kg_watch_set_half(state, trail, KG_HALF_REALS + i, kg_watch_pack(watch->trail[i]));
    }
    if (sensor < watch->network->served) {
        const kg_real *means = watch->trail + KG_TRAIL_MEANS;
        uint32_t half = sensor * KG_WATCH_SHAPE_BINS + kg_watch_bin(watch, watch->network->step);
        kg_real odd = within(kg_watch_minus(means[0], means[2]),
                             kg_real_multiply(THREE, watch->habit[KG_HABIT_BAND]));
        kg_real shape = kg_watch_unpack(kg_watch_half(state, watch->shapes_at, half));
        kg_watch_set_half(state, watch->shapes_at, half,
                 kg_watch_pack(kg_watch_toward(shape, odd, watch->rule[KG_RULE_SHAPE_GAIN])));
    }
}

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
    kg_real medium = watch->rule[KG_RULE_MEDIUM], base = kg_watch_at_level(watch, usual);
    kg_real kept = kg_real_divide(medium, kg_real_add(medium, skipped));
    kg_real guess = kg_network_plus(
        base, kg_real_multiply(span(watch, base), watch->trail[KG_TRAIL_MEANS + 1]), kept);
    judge(watch, value, usual, base, guess);
    uint32_t fields = watch->verdict << KG_GUARD_VERDICT | watch->wilds << KG_GUARD_WILDS |
                      watch->above << KG_GUARD_ABOVE | watch->evidence << KG_GUARD_EVIDENCE;
    state[watch->guards_at + sensor] = (uint64_t)fields << 32 | kg_watch_pack(value);
    if (watch->verdict == KG_STUCK && watch->horizons) { /* The spell's start was believed. */
        uint32_t trail = watch->trails_at + sensor * KG_WATCH_TRAIL_WORDS;
        for (uint32_t i = 0; i < KG_TRAIL_LEVEL; i++) {
            kg_watch_set_half(state, trail, KG_HALF_REALS + i, 0);
        }
    }
    if (watch->verdict > KG_SURGE) {
        return watch->verdict == KG_STUCK ? KG_NETWORK_STUCK : KG_NETWORK_DOUBTED;
    }
    if (watch->horizons) {
        note_error(watch, kg_watch_minus(value, guess), base);
        follow(watch, value, usual, base, skipped);
        store_trail(watch, state, sensor);
    }
    return KG_OK;
}
