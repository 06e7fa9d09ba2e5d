/* Judges each reading, and follows those that are believed. */
#include "kg_watch.h"

enum { NEIGHBOURS = KG_RULES, GATES, HORIZONS, TAIL_WORDS }; /* After the rules. */
enum { NEXT_STEP, REALS };                                   /* A trail's halves. */

/* A guard's low half is the last reading. Its high half has these fields. */
enum { VERDICT_AT = 0, WILDS_AT = 4, ABOVE_AT = 7, EVIDENCE_AT = 8 };
#define PROOF (1u << 20)

#define TWO KG_WHOLE(2, 1)
#define THREE KG_WHOLE(3, 1)
#define ABSURD_FROM KG_WHOLE(10, 3)
#define ERROR_MEMORY KG_WHOLE(12, 3)
#define MOST_ERROR KG_WHOLE(100, 6)
#define MOST_GAIN KG_REAL(3 << 28, -30)     /* 3/4 */
#define LEAST_FACTOR KG_REAL(1 << 29, -39)  /* 1/1024 */
#define CUSHION_SHARE KG_REAL(1 << 29, -35) /* 1/64 */

KG_SHARED kg_real kg_watch_minus(kg_real a, kg_real b)
{
    return kg_real_subtract(a, b);
}

KG_SHARED kg_real kg_watch_least(kg_real a, kg_real b)
{
    return kg_real_less(b, a) ? b : a;
}

KG_SHARED kg_real kg_watch_most(kg_real a, kg_real b)
{
    return kg_real_less(a, b) ? b : a;
}

KG_SHARED kg_real kg_watch_square(kg_real x)
{
    return kg_real_multiply(x, x);
}

KG_SHARED kg_real kg_watch_fourth(kg_real x, kg_real unit)
{
    return kg_watch_square(kg_watch_square(kg_real_divide(x, unit)));
}

KG_SHARED kg_real kg_watch_unpack(uint32_t word)
{
    return kg_real_of((int32_t)word >> 8, (int32_t)(word << 24) >> 24);
}

/* To 23 bits. Sizes beyond a word's exponent become 0, or the largest. */
KG_NOINLINE uint32_t pack(kg_real x)
{
    uint32_t size = ((uint32_t)kg_watch_size(x) + 64) >> 7, carry = size >> 23;
    int32_t exponent = (int32_t)(uint32_t)(x >> 32) + 7 + (int32_t)carry;
    if (!size || exponent < -128) {
        return 0;
    }
    size >>= carry;
    return (kg_real_positive(x) ? size : 0 - size) << 8 |
           ((uint32_t)(exponent > 127 ? 127 : exponent) & 0xFFu);
}

KG_SHARED uint32_t kg_watch_half(const uint64_t *state, uint32_t word, uint32_t half)
{
    uint64_t both = state[word + (half >> 1)];
    return half & 1 ? (uint32_t)(both >> 32) : (uint32_t)both;
}

KG_NOINLINE void set_half(uint64_t *state, uint32_t word, uint32_t half, uint32_t value)
{
    uint64_t other = kg_watch_half(state, word, half ^ 1);
    state[word + (half >> 1)] = half & 1 ? (uint64_t)value << 32 | other : other << 32 | value;
}

/* Returns the words of state that the watches take, or 0 if the counts are beyond the limits. */
KG_NOINLINE uint32_t read_shape(kg_watch *watch, kg_network *network)
{
    kg_reader *reader = network->reader;
    uint32_t tail = reader->end - TAIL_WORDS, sensors = network->sensors;
    watch->network = network;
    watch->neighbours = kg_word(reader, tail + NEIGHBOURS);
    watch->gates = kg_word(reader, tail + GATES);
    watch->horizons = kg_word(reader, tail + HORIZONS);
    watch->row_words =
        2 + (watch->gates + KG_WATCH_PLAIN_GATES) * KG_WATCH_FEATURES + 2 * KG_WATCH_TERMS;
    watch->rows_at = tail - watch->horizons * watch->row_words;
    watch->ramps_at = watch->rows_at - (watch->gates - 1) * 3;
    watch->neighbours_at = watch->ramps_at - network->served * watch->neighbours * 3;
    watch->habits_at = watch->neighbours_at - sensors * KG_HABITS;
    watch->guards_at = network->filter_words;
    watch->trails_at = watch->guards_at + sensors;
    watch->shapes_at = watch->trails_at + sensors * KG_WATCH_TRAIL_WORDS;
    if (watch->neighbours > 32 || watch->horizons > 16 || watch->gates < KG_WATCH_PLAIN_GATES ||
        watch->gates > KG_WATCH_MOST_GATES) {
        return 0;
    }
    uint32_t followed = sensors * KG_WATCH_TRAIL_WORDS + network->served * KG_WATCH_SHAPE_BINS / 2;
    return sensors + (watch->horizons ? followed : 0);
}

int kg_watch_check(kg_network *network, int extent, uint32_t end)
{
    kg_watch watch;
    kg_reader *reader = network->reader;
    if (end == reader->end) {
        return extent;
    }
    if (end > reader->end || reader->end - end < TAIL_WORDS ||
        (kg_word(reader, KG_AT_FORMAT) & 0xFFFFu) < 2) {
        return KG_ERROR_LAYOUT;
    }
    uint32_t words = read_shape(&watch, network), total = words + (uint32_t)extent;
    int fits = words && watch.habits_at == end && total <= KG_NETWORK_MAX_STATE_WORDS;
    return fits ? (int)total : KG_ERROR_LAYOUT;
}

int kg_watch_begin(kg_watch *watch, kg_network *network)
{
    kg_reader *reader = network->reader;
    kg_require(reader, read_shape(watch, network) == network->spare);
    for (uint32_t i = 0; i < KG_RULES; i++) {
        watch->rule[i] = kg_real_at(reader, reader->end - TAIL_WORDS + i);
    }
    watch->proportional = watch->rule[KG_RULE_PROPORTIONAL] != 0;
    return !reader->failed;
}

void kg_watch_load(kg_watch *watch, const uint64_t *state, uint32_t sensor)
{
    uint32_t trail = watch->trails_at + sensor * KG_WATCH_TRAIL_WORDS;
    uint32_t fields = state ? kg_watch_half(state, watch->guards_at + sensor, 1) : 0;
    watch->last = state ? kg_watch_unpack(kg_watch_half(state, watch->guards_at + sensor, 0)) : 0;
    watch->verdict = fields >> VERDICT_AT & 7;
    watch->wilds = fields >> WILDS_AT & 7;
    watch->above = fields >> ABOVE_AT & 1;
    watch->evidence = fields >> EVIDENCE_AT;
    for (uint32_t i = 0; i < KG_HABITS; i++) {
        watch->habit[i] =
            kg_real_at(watch->network->reader, watch->habits_at + sensor * KG_HABITS + i);
    }
    watch->next_step = state && watch->horizons ? kg_watch_half(state, trail, NEXT_STEP) : 0;
    for (uint32_t i = 0; i < KG_TRAIL_REALS; i++) {
        watch->trail[i] =
            kg_watch_unpack(watch->next_step ? kg_watch_half(state, trail, REALS + i) : 0);
    }
    if (!watch->next_step) {
        watch->trail[KG_TRAIL_LEVEL] = watch->proportional ? KG_REAL_ONE : 0;
        watch->trail[KG_TRAIL_ERROR] = watch->habit[KG_HABIT_DOUBT];
    }
}

uint32_t kg_watch_bin(const kg_watch *watch, uint32_t step)
{
    uint32_t period = watch->network->period, slot = 0, rest = 0;
    kg_network_divide(&slot, step, period);
    return period > KG_WATCH_SHAPE_BINS
               ? kg_network_divide(&rest, slot * KG_WATCH_SHAPE_BINS, period)
               : slot;
}

kg_real kg_watch_reach(const kg_watch *watch, kg_real expected)
{
    kg_real unit = watch->habit[KG_HABIT_UNIT];
    return watch->proportional ? kg_real_multiply(unit, expected) : unit;
}

kg_real kg_watch_at_level(const kg_watch *watch, kg_real usual)
{
    kg_real level = watch->trail[KG_TRAIL_LEVEL];
    return watch->proportional ? kg_real_multiply(usual, level) : kg_real_add(usual, level);
}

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
    uint32_t word = pack(value), above = (uint32_t)kg_real_less(guess, value);
    int repeated = watch->verdict != KG_UNHEARD && word == pack(watch->last);
    int at_bound =
        word == pack(watch->rule[KG_RULE_FLOOR]) || word == pack(watch->rule[KG_RULE_CEILING]);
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

KG_SHARED kg_real kg_watch_toward(kg_real mean, kg_real value, kg_real share)
{
    return kg_network_plus(mean, kg_watch_minus(value, mean), share);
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
    set_half(state, trail, NEXT_STEP, watch->network->step + 1);
    for (uint32_t i = 0; i < KG_TRAIL_REALS; i++) {
        set_half(state, trail, REALS + i, pack(watch->trail[i]));
    }
    if (sensor < watch->network->served) {
        const kg_real *means = watch->trail + KG_TRAIL_MEANS;
        uint32_t half = sensor * KG_WATCH_SHAPE_BINS + kg_watch_bin(watch, watch->network->step);
        kg_real odd = within(kg_watch_minus(means[0], means[2]),
                             kg_real_multiply(THREE, watch->habit[KG_HABIT_BAND]));
        kg_real shape = kg_watch_unpack(kg_watch_half(state, watch->shapes_at, half));
        set_half(state, watch->shapes_at, half,
                 pack(kg_watch_toward(shape, odd, watch->rule[KG_RULE_SHAPE_GAIN])));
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
    uint32_t fields = watch->verdict << VERDICT_AT | watch->wilds << WILDS_AT |
                      watch->above << ABOVE_AT | watch->evidence << EVIDENCE_AT;
    state[watch->guards_at + sensor] = (uint64_t)fields << 32 | pack(value);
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

kg_real kg_watch_in_range(kg_network *network, kg_real mean)
{
    uint32_t rules = network->reader->end - TAIL_WORDS;
    mean = kg_watch_most(mean, kg_real_at(network->reader, rules + KG_RULE_FLOOR));
    return kg_watch_least(mean, kg_real_at(network->reader, rules + KG_RULE_CEILING));
}
