/* Storage for a forecasting regression whose weights all sensors share (it is "pooled"). It finds
 * and validates the weights in a blob, and unpacks a sensor's fault state (outlier, stuck) and its
 * residuals' running means. A kg_real is a software float; the state packs two to a 64-bit word,
 * each "half" a 24-bit mantissa over an 8-bit exponent. kg_pooled.h describes each function. */
#include "kg_network_learner.h"

enum { NEIGHBOURS = KG_RULES, GATES, HORIZONS, TAIL_WORDS }; /* After the rules. */

KG_SHARED kg_real kg_pooled_minus(kg_real a, kg_real b)
{
    return kg_real_subtract(a, b);
}

KG_SHARED kg_real kg_pooled_min(kg_real a, kg_real b)
{
    return kg_real_less(b, a) ? b : a;
}

KG_SHARED kg_real kg_pooled_max(kg_real a, kg_real b)
{
    return kg_real_less(a, b) ? b : a;
}

KG_SHARED kg_real kg_pooled_lerp(kg_real mean, kg_real value, kg_real share)
{
    return kg_network_plus(mean, kg_pooled_minus(value, mean), share);
}

KG_SHARED kg_real kg_pooled_square(kg_real x)
{
    return kg_real_multiply(x, x);
}

KG_SHARED kg_real kg_pooled_fourth(kg_real x, kg_real unit) /* (x / unit)^4 */
{
    return kg_pooled_square(kg_pooled_square(kg_real_divide(x, unit)));
}

KG_SHARED kg_real kg_pooled_unpack(uint32_t word)
{
    return kg_real_of((int32_t)word >> 8, (int32_t)(word << 24) >> 24);
}

KG_SHARED uint32_t kg_pooled_half(const uint64_t *state, uint32_t word, uint32_t half)
{
    uint64_t both = state[word + (half >> 1)];
    return half & 1 ? (uint32_t)(both >> 32) : (uint32_t)both;
}

KG_SHARED uint32_t kg_pooled_pack(kg_real x)
{
    uint32_t size = ((uint32_t)kg_pooled_abs(x) + 64) >> 7, carry = size >> 23;
    int32_t exponent = (int32_t)(uint32_t)(x >> 32) + 7 + (int32_t)carry;
    if (!size || exponent < -128) {
        return 0;
    }
    size >>= carry;
    return (kg_real_positive(x) ? size : 0 - size) << 8 |
           ((uint32_t)(exponent > 127 ? 127 : exponent) & 0xFFu);
}

KG_SHARED void kg_pooled_set_half(uint64_t *state, uint32_t word, uint32_t half, uint32_t value)
{
    uint64_t *both = state + word + (half >> 1);
    *both = half & 1 ? (uint64_t)value << 32 | (uint32_t)*both : *both >> 32 << 32 | value;
}

/* Sets the offsets, back from the blob's end. Returns the state's words, or 0 beyond the limits. */
KG_NOINLINE uint32_t read_shape(kg_pooled *pooled, kg_network *network)
{
    kg_reader *reader = network->reader;
    uint32_t tail = network->learners_at - TAIL_WORDS, sensors = network->sensors;
    pooled->network = network;
    pooled->neighbours = kg_word(reader, tail + NEIGHBOURS);
    pooled->gates = kg_word(reader, tail + GATES);
    pooled->horizons = kg_word(reader, tail + HORIZONS);
    pooled->row_words =
        2 + (pooled->gates + KG_POOLED_FIXED_GATES) * KG_POOLED_FEATURES + 2 * KG_POOLED_TERMS;
    pooled->rows_at = tail - pooled->horizons * pooled->row_words;
    pooled->gates_at = pooled->rows_at - (pooled->gates - 1) * 3;
    pooled->neighbours_at = pooled->gates_at - network->served * pooled->neighbours * 3;
    pooled->params_at = pooled->neighbours_at - sensors * KG_PARAMS;
    pooled->faults_at = network->filter_words;
    pooled->stats_at = pooled->faults_at + sensors;
    pooled->daily_at = pooled->stats_at + sensors * KG_POOLED_STATS_WORDS;
    if (pooled->neighbours > 32 || pooled->horizons > 16 || pooled->gates < KG_POOLED_FIXED_GATES ||
        pooled->gates > KG_POOLED_MAX_GATES) {
        return 0;
    }
    uint32_t tracked = sensors * KG_POOLED_STATS_WORDS + network->served * KG_POOLED_DAILY_BINS / 2;
    return sensors + (pooled->horizons ? tracked : 0);
}

int kg_pooled_check(kg_network *network, int extent, uint32_t end)
{
    kg_pooled pooled;
    kg_reader *reader = network->reader;
    uint32_t words = 0, last = network->learners_at;
    if (end != last) {
        if (end > last || last - end < TAIL_WORDS || (kg_word(reader, KG_AT_FORMAT) & 0xFFFFu) < 2 ||
            !(words = read_shape(&pooled, network)) || pooled.params_at != end) {
            return KG_ERROR_LAYOUT;
        }
    }
    uint32_t learners = kg_learner_state_words(network), total = words + learners + (uint32_t)extent;
    int fits = (learners || last == reader->end) && total <= KG_NETWORK_MAX_STATE_WORDS;
    return fits ? (int)total : KG_ERROR_LAYOUT;
}

int kg_pooled_begin(kg_pooled *pooled, kg_network *network)
{
    kg_reader *reader = network->reader;
    kg_require(reader, read_shape(pooled, network) == network->pooled_words);
    for (uint32_t i = 0; i < KG_RULES; i++) {
        pooled->rule[i] = kg_real_at(reader, network->learners_at - TAIL_WORDS + i);
    }
    pooled->proportional = pooled->rule[KG_RULE_PROPORTIONAL] != 0;
    return !reader->failed;
}

void kg_pooled_load(kg_pooled *pooled, const uint64_t *state, uint32_t sensor)
{
    uint32_t stats = pooled->stats_at + sensor * KG_POOLED_STATS_WORDS;
    uint32_t fields = state ? kg_pooled_half(state, pooled->faults_at + sensor, 1) : 0;
    pooled->last = state ? kg_pooled_unpack(kg_pooled_half(state, pooled->faults_at + sensor, 0)) : 0;
    pooled->verdict = fields >> KG_FAULT_VERDICT & 7;
    pooled->run = fields >> KG_FAULT_RUN & 7;
    pooled->above = fields >> KG_FAULT_ABOVE & 1;
    pooled->evidence = fields >> KG_FAULT_EVIDENCE;
    for (uint32_t i = 0; i < KG_PARAMS; i++) {
        pooled->param[i] =
            kg_real_at(pooled->network->reader, pooled->params_at + sensor * KG_PARAMS + i);
    }
    pooled->next_step =
        state && pooled->horizons ? kg_pooled_half(state, stats, KG_HALF_NEXT_STEP) : 0;
    for (uint32_t i = 0; i < KG_STATS; i++) {
        pooled->stats[i] =
            kg_pooled_unpack(pooled->next_step ? kg_pooled_half(state, stats, KG_HALF_STATS + i) : 0);
    }
    if (!pooled->next_step) { /* No reading has been accepted yet. */
        pooled->stats[KG_STAT_LEVEL] = pooled->proportional ? KG_REAL_ONE : 0;
        pooled->stats[KG_STAT_ERROR] = pooled->param[KG_PARAM_INITIAL_ERROR];
    }
}

uint32_t kg_pooled_bin(const kg_pooled *pooled, uint32_t step) /* its bin of the day */
{
    uint32_t period = pooled->network->period, slot = 0, rest = 0;
    kg_network_divide(&slot, step, period);
    return period > KG_POOLED_DAILY_BINS
               ? kg_network_divide(&rest, slot * KG_POOLED_DAILY_BINS, period)
               : slot;
}

kg_real kg_pooled_feature_unit(const kg_pooled *pooled, kg_real expected)
{
    kg_real unit = pooled->param[KG_PARAM_SCALE];
    return pooled->proportional ? kg_real_multiply(unit, expected) : unit;
}

kg_real kg_pooled_at_level(const kg_pooled *pooled, kg_real profile)
{
    kg_real level = pooled->stats[KG_STAT_LEVEL];
    return pooled->proportional ? kg_real_multiply(profile, level) : kg_real_add(profile, level);
}

kg_real kg_pooled_in_range(kg_network *network, kg_real mean)
{
    uint32_t rules = network->learners_at - TAIL_WORDS;
    mean = kg_pooled_max(mean, kg_real_at(network->reader, rules + KG_RULE_FLOOR));
    return kg_pooled_min(mean, kg_real_at(network->reader, rules + KG_RULE_CEILING));
}
