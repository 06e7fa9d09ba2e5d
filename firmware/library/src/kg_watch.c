/* Storage for a forecasting regression whose weights all sensors share. It finds and validates the
 * weights in a blob, and unpacks one sensor's "watch": its fault state (outlier, stuck) and the
 * running means of its residuals. It also has the small arithmetic that the kg_watch files
 * share. */
#include "kg_network_learner.h"

enum { NEIGHBOURS = KG_RULES, GATES, HORIZONS, TAIL_WORDS }; /* After the rules. */

KG_SHARED kg_real kg_watch_minus(kg_real a, kg_real b)
{
    return kg_real_subtract(a, b);
}

KG_SHARED kg_real kg_watch_min(kg_real a, kg_real b)
{
    return kg_real_less(b, a) ? b : a;
}

KG_SHARED kg_real kg_watch_max(kg_real a, kg_real b)
{
    return kg_real_less(a, b) ? b : a;
}

KG_SHARED kg_real kg_watch_lerp(kg_real mean, kg_real value, kg_real share)
{
    return kg_network_plus(mean, kg_watch_minus(value, mean), share);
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

KG_SHARED uint32_t kg_watch_half(const uint64_t *state, uint32_t word, uint32_t half)
{
    uint64_t both = state[word + (half >> 1)];
    return half & 1 ? (uint32_t)(both >> 32) : (uint32_t)both;
}

KG_SHARED uint32_t kg_watch_pack(kg_real x)
{
    uint32_t size = ((uint32_t)kg_watch_abs(x) + 64) >> 7, carry = size >> 23;
    int32_t exponent = (int32_t)(uint32_t)(x >> 32) + 7 + (int32_t)carry;
    if (!size || exponent < -128) {
        return 0;
    }
    size >>= carry;
    return (kg_real_positive(x) ? size : 0 - size) << 8 |
           ((uint32_t)(exponent > 127 ? 127 : exponent) & 0xFFu);
}

KG_SHARED void kg_watch_set_half(uint64_t *state, uint32_t word, uint32_t half, uint32_t value)
{
    uint64_t *both = state + word + (half >> 1);
    *both = half & 1 ? (uint64_t)value << 32 | (uint32_t)*both : *both >> 32 << 32 | value;
}

/* Returns the words of state that the watches take, or 0 if the counts are beyond the limits. */
KG_NOINLINE uint32_t read_shape(kg_watch *watch, kg_network *network)
{
    kg_reader *reader = network->reader;
    uint32_t tail = network->learners_at - TAIL_WORDS, sensors = network->sensors;
    watch->network = network;
    watch->neighbours = kg_word(reader, tail + NEIGHBOURS);
    watch->gates = kg_word(reader, tail + GATES);
    watch->horizons = kg_word(reader, tail + HORIZONS);
    watch->row_words =
        2 + (watch->gates + KG_WATCH_FIXED_GATES) * KG_WATCH_FEATURES + 2 * KG_WATCH_TERMS;
    watch->rows_at = tail - watch->horizons * watch->row_words;
    watch->gates_at = watch->rows_at - (watch->gates - 1) * 3;
    watch->neighbours_at = watch->gates_at - network->served * watch->neighbours * 3;
    watch->params_at = watch->neighbours_at - sensors * KG_PARAMS;
    watch->faults_at = network->filter_words;
    watch->stats_at = watch->faults_at + sensors;
    watch->daily_at = watch->stats_at + sensors * KG_WATCH_STATS_WORDS;
    if (watch->neighbours > 32 || watch->horizons > 16 || watch->gates < KG_WATCH_FIXED_GATES ||
        watch->gates > KG_WATCH_MAX_GATES) {
        return 0;
    }
    uint32_t tracked = sensors * KG_WATCH_STATS_WORDS + network->served * KG_WATCH_DAILY_BINS / 2;
    return sensors + (watch->horizons ? tracked : 0);
}

int kg_watch_check(kg_network *network, int extent, uint32_t end)
{
    kg_watch watch;
    kg_reader *reader = network->reader;
    uint32_t words = 0, last = network->learners_at;
    if (end != last) {
        if (end > last || last - end < TAIL_WORDS || (kg_word(reader, KG_AT_FORMAT) & 0xFFFFu) < 2 ||
            !(words = read_shape(&watch, network)) || watch.params_at != end) {
            return KG_ERROR_LAYOUT;
        }
    }
    uint32_t learners = kg_learner_state_words(network), total = words + learners + (uint32_t)extent;
    int fits = (learners || last == reader->end) && total <= KG_NETWORK_MAX_STATE_WORDS;
    return fits ? (int)total : KG_ERROR_LAYOUT;
}

int kg_watch_begin(kg_watch *watch, kg_network *network)
{
    kg_reader *reader = network->reader;
    kg_require(reader, read_shape(watch, network) == network->watch_words);
    for (uint32_t i = 0; i < KG_RULES; i++) {
        watch->rule[i] = kg_real_at(reader, network->learners_at - TAIL_WORDS + i);
    }
    watch->proportional = watch->rule[KG_RULE_PROPORTIONAL] != 0;
    return !reader->failed;
}

void kg_watch_load(kg_watch *watch, const uint64_t *state, uint32_t sensor)
{
    uint32_t stats = watch->stats_at + sensor * KG_WATCH_STATS_WORDS;
    uint32_t fields = state ? kg_watch_half(state, watch->faults_at + sensor, 1) : 0;
    watch->last = state ? kg_watch_unpack(kg_watch_half(state, watch->faults_at + sensor, 0)) : 0;
    watch->verdict = fields >> KG_FAULT_VERDICT & 7;
    watch->run = fields >> KG_FAULT_RUN & 7;
    watch->above = fields >> KG_FAULT_ABOVE & 1;
    watch->evidence = fields >> KG_FAULT_EVIDENCE;
    for (uint32_t i = 0; i < KG_PARAMS; i++) {
        watch->param[i] =
            kg_real_at(watch->network->reader, watch->params_at + sensor * KG_PARAMS + i);
    }
    watch->next_step =
        state && watch->horizons ? kg_watch_half(state, stats, KG_HALF_NEXT_STEP) : 0;
    for (uint32_t i = 0; i < KG_STATS; i++) {
        watch->stats[i] =
            kg_watch_unpack(watch->next_step ? kg_watch_half(state, stats, KG_HALF_STATS + i) : 0);
    }
    if (!watch->next_step) {
        watch->stats[KG_STAT_LEVEL] = watch->proportional ? KG_REAL_ONE : 0;
        watch->stats[KG_STAT_ERROR] = watch->param[KG_PARAM_INITIAL_ERROR];
    }
}

uint32_t kg_watch_bin(const kg_watch *watch, uint32_t step)
{
    uint32_t period = watch->network->period, slot = 0, rest = 0;
    kg_network_divide(&slot, step, period);
    return period > KG_WATCH_DAILY_BINS
               ? kg_network_divide(&rest, slot * KG_WATCH_DAILY_BINS, period)
               : slot;
}

kg_real kg_watch_feature_unit(const kg_watch *watch, kg_real expected)
{
    kg_real unit = watch->param[KG_PARAM_SCALE];
    return watch->proportional ? kg_real_multiply(unit, expected) : unit;
}

kg_real kg_watch_at_level(const kg_watch *watch, kg_real usual)
{
    kg_real level = watch->stats[KG_STAT_LEVEL];
    return watch->proportional ? kg_real_multiply(usual, level) : kg_real_add(usual, level);
}

kg_real kg_watch_in_range(kg_network *network, kg_real mean)
{
    uint32_t rules = network->learners_at - TAIL_WORDS;
    mean = kg_watch_max(mean, kg_real_at(network->reader, rules + KG_RULE_FLOOR));
    return kg_watch_min(mean, kg_real_at(network->reader, rules + KG_RULE_CEILING));
}
