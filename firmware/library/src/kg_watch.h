/* Private to the runtime: the forecaster of the counts and spacetime engines, in blobs of version 2.
 * docs/internals/forecasters.md gives the words, trainer/network/adaptive the method in floats, and
 * codegen/network/integer_*.py the same bits.
 *
 * Each sensor has a guard, which judges its readings, and a trail of those that were believed.
 * A node that serves only unmeasured places has no horizons, and keeps only the guards. */
#ifndef KG_WATCH_H
#define KG_WATCH_H

#include "kg_network_layout.h"

/* The watches' last words: the rules, which are reals, and then three counts. */
enum {
    KG_RULE_PROPORTIONAL, KG_RULE_FLOOR, KG_RULE_CEILING, KG_RULE_WILD,
    KG_RULE_QUICK, KG_RULE_MEDIUM, KG_RULE_SLOW, KG_RULE_LEVEL_MEMORY, KG_RULE_SHAPE_GAIN,
    KG_RULE_USUAL_ERROR, KG_RULE_RARE_ERROR, KG_RULE_USUAL_LEVEL, KG_RULE_USUAL_RESIDUAL,
    KG_RULES
};

/* A sensor's habit. */
enum {
    KG_HABIT_UNIT, KG_HABIT_CENTRE, KG_HABIT_CUSHION, KG_HABIT_NOISE, KG_HABIT_SWING,
    KG_HABIT_SCATTER, KG_HABIT_BAND, KG_HABIT_REPEAT, KG_HABIT_REPEAT_AT_BOUND, KG_HABIT_DOUBT,
    KG_HABIT_PERSISTENCE, KG_HABIT_KINSHIP, KG_HABIT_LEAD,
    KG_HABITS
};

/* A trail's reals. The means are of the residual: the last, a quick, a medium and a slow one. */
enum {
    KG_TRAIL_MEANS, KG_TRAIL_STANDING = KG_TRAIL_MEANS + 4, KG_TRAIL_CHANGE, KG_TRAIL_LEVEL,
    KG_TRAIL_ERROR,
    KG_TRAIL_REALS
};

enum { KG_HALF_NEXT_STEP, KG_HALF_REALS }; /* A trail's 32-bit halves. */

/* A guard's low half is the last reading. Its high half has these fields, by their first bit. */
enum { KG_GUARD_VERDICT = 0, KG_GUARD_WILDS = 4, KG_GUARD_ABOVE = 7, KG_GUARD_EVIDENCE = 8 };
enum { KG_UNHEARD, KG_BELIEVED, KG_SURGE, KG_WILD, KG_ABSURD, KG_STUCK };

#define KG_WATCH_FEATURES 17u
#define KG_WATCH_TERMS 9u
#define KG_WATCH_PLAIN_GATES 3u
#define KG_WATCH_MOST_GATES 16u
#define KG_WATCH_SHAPE_BINS 24u
#define KG_WATCH_TRAIL_WORDS 5u

/* One sensor's watch, unpacked, and where the rest is. */
typedef struct {
    kg_network *network;
    uint32_t neighbours, gates, horizons;
    uint32_t habits_at, neighbours_at, ramps_at, rows_at, row_words; /* in the blob */
    uint32_t guards_at, trails_at, shapes_at;                        /* in the state */
    uint32_t proportional;
    uint32_t verdict, evidence, wilds, above; /* The guard. `above` is the side of its wild run. */
    uint32_t next_step;                       /* The last believed step plus 1, or 0. */
    kg_real last, rule[KG_RULES], habit[KG_HABITS], trail[KG_TRAIL_REALS];
} kg_watch;

typedef struct {
    kg_real mean, variance; /* of a working sensor's reading */
    kg_real held;           /* what a stuck one reads */
    kg_real trust;          /* that a learner gives it, from 0 to 1 */
    kg_real floor, ceiling; /* which only a learner sets */
    uint32_t stuck;
} kg_outlook;

/* The profile's own, which a learner gives no trust. */
KG_INLINE void kg_outlook_of(kg_outlook *outlook, kg_real mean, kg_real variance)
{
    outlook->mean = mean;
    outlook->variance = variance;
    outlook->trust = outlook->held = outlook->stuck = 0;
}

/* The blob's extent, if the engine's own words end at `end`, and any others are watches' and
 * learners'. */
int kg_watch_check(kg_network *network, int extent, uint32_t end);

/* The next three are for a model with network->spare words of state. */

/* Judges a reading at the located step, of which the profile expects `usual`, and follows it if it
 * is believed. Call kg_network_move first. Returns KG_OK, KG_NETWORK_DOUBTED or KG_NETWORK_STUCK. */
int kg_watch_observe(kg_network *network, uint64_t *state, uint32_t sensor, kg_real value,
                     kg_real usual);

/* A served sensor's forecast for the located step. Returns 0, and gives none, if there are no
 * horizons or a read has failed. */
int kg_watch_forecast(kg_network *network, const uint64_t *state, uint32_t sensor, kg_real usual,
                      kg_real usual_variance, kg_outlook *outlook);

/* A mean, held within the quantity's range. */
kg_real kg_watch_in_range(kg_network *network, kg_real mean);

/* The rest is what the files of the watches share. */

/* Reads the shape and the rules. Returns 0 if that fails. */
int kg_watch_begin(kg_watch *watch, kg_network *network);

/* Unpacks a sensor's habit, guard and trail; with no state, fresh ones. */
void kg_watch_load(kg_watch *watch, const uint64_t *state, uint32_t sensor);

/* A step's bin in a shape of the day. */
uint32_t kg_watch_bin(const kg_watch *watch, uint32_t step);

/* What one unit of a feature adds to a forecast. */
kg_real kg_watch_reach(const kg_watch *watch, kg_real expected);

/* What `usual` becomes at the sensor's level, and how far `value` is from its typical reading. */
kg_real kg_watch_at_level(const kg_watch *watch, kg_real usual);
kg_real kg_watch_standing(const kg_watch *watch, kg_real value);

/* The state as 32-bit halves, the low one first. */
uint32_t kg_watch_half(const uint64_t *state, uint32_t word, uint32_t half);
void kg_watch_set_half(uint64_t *state, uint32_t word, uint32_t half, uint32_t value);

/* A real in one word, as a blob has them: to 23 bits. Sizes beyond its exponent become 0, or the
 * largest. */
uint32_t kg_watch_pack(kg_real x);
kg_real kg_watch_unpack(uint32_t word);

kg_real kg_watch_minus(kg_real a, kg_real b);
kg_real kg_watch_least(kg_real a, kg_real b);
kg_real kg_watch_most(kg_real a, kg_real b);
kg_real kg_watch_toward(kg_real mean, kg_real value, kg_real share);
kg_real kg_watch_square(kg_real x);
kg_real kg_watch_fourth(kg_real x, kg_real unit); /* (x / unit)^4 */

KG_INLINE kg_real kg_watch_size(kg_real x)
{
    return kg_real_positive(x) ? x : kg_real_negate(x);
}

/* A whole number from 2^bits to under 2^(bits + 1), as a constant. */
#define KG_WHOLE(value, bits) KG_REAL((uint32_t)(value) << (29 - (bits)), (bits) - 29)

#endif
