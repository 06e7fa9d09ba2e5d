/* What the two forecasting engines share: reading a model's shape, turning a time into a step of
 * the week, running a Kalman filter for each sensor that this node forecasts ("serves"), and saving
 * the state with a checksum (the "seal"). A filter holds factors x parts unit normals: part 0 of a
 * factor is AR(1), and the others last a day. A "link" holds one sensor's loadings on the factors,
 * and a "slot" is a step of the day. kg_network_layout.h describes the functions. */
#include "kg_math.h"
#include "kg_network_learner.h"

enum { SEAL, NEXT_STEP, FILTERS };             /* A state's words. NEXT_STEP is 0 at the start. */
enum { LINK_SENSOR, UNEXPLAINED, LOADINGS };   /* A link's. */
#define MAX_SERVED 16u
#define MAX_HOLIDAYS 4096u
#define MAX_COPIED 8u /* words in one operation */

/* Asserts at compile time that the largest state fits. */
typedef char states_fit[FILTERS + MAX_SERVED * KG_FILTER_CELLS(KG_FILTER_MAX_SIZE) ==
                                    KG_NETWORK_MAX_STATE_WORDS &&
                                2 * KG_NETWORK_MAX_STATE_WORDS <= KG_MAX_STATE_WORDS &&
                                KG_NETWORK_MAX_STATE_WORDS <= KG_MAX_EXTENT
                            ? 1
                            : -1];

kg_real kg_network_plus(kg_real sum, kg_real a, kg_real b)
{
    return kg_real_add(sum, kg_real_multiply(a, b));
}

/* Reads the counts and offsets. Returns whether they are in the limits that keep all under 2^31. */
KG_NOINLINE int read_shape(kg_network *network, kg_reader *reader, uint32_t tables)
{
    network->reader = reader;
    network->step_ticks = kg_word(reader, KG_NETWORK_STEP);
    network->period = kg_word(reader, KG_NETWORK_PERIOD);
    network->week = kg_word(reader, KG_NETWORK_WEEK);
    network->sensors = kg_word(reader, KG_NETWORK_SENSORS);
    network->served = kg_word(reader, KG_NETWORK_SERVED);
    network->links = kg_word(reader, KG_NETWORK_LINKS);
    network->factors = kg_word(reader, KG_NETWORK_FACTORS);
    network->parts = kg_word(reader, KG_NETWORK_PARTS);
    uint32_t holidays = kg_word(reader, KG_NETWORK_HOLIDAYS);
    network->parts_at = KG_NETWORK_HOLIDAY_DAYS + holidays;
    network->links_at = network->parts_at + network->period * network->parts;
    network->sensors_at =
        network->links_at + network->served * network->links * (LOADINGS + network->factors);
    network->sensor_words = 1 + tables * network->week * network->period;
    network->end = network->sensors_at + network->sensors * network->sensor_words;
    /* From version 3 on, the last word counts the learners' words. */
    uint32_t learns = (kg_word(reader, KG_AT_FORMAT) & 0xFFFFu) > 2;
    uint32_t learners = learns ? kg_word(reader, reader->end - 1) : 0;
    network->learners_at = reader->end - learners;
    network->pooled_words = 0;
    network->filter_words =
        FILTERS + network->served * KG_FILTER_CELLS(network->factors * network->parts);
    return learners < reader->end && (int32_t)network->step_ticks > 0 && network->period - 1 < 86400 &&
           network->week - 1 < 7 && network->sensors - 1 < 1024 &&
           network->served - 1 < MAX_SERVED && network->served <= network->sensors &&
           network->links - 1 < 64 && network->factors - 1 < KG_FILTER_MAX_SIZE &&
           network->parts - 1 < KG_FILTER_MAX_SIZE &&
           network->factors * network->parts <= KG_FILTER_MAX_SIZE && holidays <= MAX_HOLIDAYS;
}

/* A state's words: seal and filters; the pooled regression (what is left); and the learners. */
KG_INLINE uint32_t state_words(const kg_network *network)
{
    return network->filter_words + network->pooled_words + network->learner_words;
}

void kg_network_begin(kg_network *network, kg_reader *reader, const kg_model *model,
                      uint32_t tables)
{
    kg_begin(reader, model);
    int fits = read_shape(network, reader, tables);
    network->learner_words = fits ? kg_learner_state_words(network) : 0;
    fits = fits && state_words(network) <= kg_extent(model);
    network->pooled_words = kg_extent(model) - state_words(network);
    if (!kg_require(reader, fits)) {
        network->sensors = network->served = 0;
    }
}

int kg_network_check(kg_network *network, kg_reader *reader, uint32_t tables)
{
    int fits = reader->end >= KG_NETWORK_HOLIDAY_DAYS && read_shape(network, reader, tables) &&
               kg_word(reader, KG_NETWORK_REST_DAY) < network->week;
    return fits ? (int)network->filter_words : KG_ERROR_LAYOUT;
}

KG_SHARED uint32_t kg_network_divide(uint32_t *rest, uint32_t low, uint32_t divisor)
{
    uint32_t high = *rest, i = high ? 0 : kg_leading_zeros(low | 1); /* Skips leading zeros. */
    for (low <<= i; i < 32; i++) {
        high = high << 1 | low >> 31;
        low <<= 1;
        if (high >= divisor) {
            high -= divisor;
            low++;
        }
    }
    *rest = high;
    return low;
}

uint32_t kg_network_weekday(const kg_network *network, uint32_t day)
{
    uint32_t weekday = 0;
    kg_network_divide(&weekday, day, network->week);
    for (uint32_t at = KG_NETWORK_HOLIDAY_DAYS; at < network->parts_at; at++) {
        if (kg_word(network->reader, at) == day) {
            weekday = kg_word(network->reader, KG_NETWORK_REST_DAY);
        }
    }
    return weekday;
}

int kg_network_locate(kg_network *network, kg_value time)
{
    kg_reader *reader = network->reader;
    uint64_t ticks = (uint64_t)time - kg_long(reader, KG_NETWORK_ORIGIN);
    uint32_t length = network->step_ticks;
    network->ticks_into_step = (uint32_t)(ticks >> 32);
    if (network->ticks_into_step >= length) {
        return 0;
    }
    network->step = kg_network_divide(&network->ticks_into_step, (uint32_t)ticks, length);
    network->slot = 0;
    uint32_t day = kg_network_divide(&network->slot, network->step, network->period);
    network->slot_of_week = kg_network_weekday(network, day) * network->period + network->slot;
    return !(network->step >> 31);
}

kg_real kg_network_constant(const kg_network *network, uint32_t sensor)
{
    return kg_real_at(network->reader, network->sensors_at + sensor * network->sensor_words);
}

kg_real kg_network_table(const kg_network *network, uint32_t sensor, uint32_t table)
{
    uint32_t at = 1 + table * network->week * network->period + network->slot_of_week;
    return kg_real_at(network->reader, network->sensors_at + sensor * network->sensor_words + at);
}

/* The state's decay since its last step: decay[0] = exp(-rate * gap) for the AR(1) part, and
 * decay[1] for the day's parts, which is 1 on the same day and otherwise 0. */
KG_NOINLINE void decay_since(const kg_network *network, uint32_t next_step, kg_real *decay)
{
    uint32_t gap = network->step + 1 - next_step;
    decay[0] = decay[1] = 0;
    if (next_step && next_step <= network->step + 1) {
        kg_real rate = kg_real_at(network->reader, KG_NETWORK_DECAY);
        decay[0] = kg_real_exp(kg_real_multiply(rate, kg_real_of(-(kg_value)gap, 0)));
        decay[1] = gap <= network->slot ? KG_REAL_ONE : 0;
    }
}

/* A link's moments, for the loading h = (its factors' loadings) x (the slot's parts).
 * With no filter, `decay` is zeros. With no `decay`, the filter is at the located time. */
KG_NOINLINE void predict(const kg_network *network, const kg_real *filter, uint32_t link,
                         const kg_real *decay, kg_filter_moments *moments)
{
    uint32_t parts = network->parts, size = network->factors * parts;
    kg_real parts_norm = 0, factors_norm = 0, fresh = 0;
    for (uint32_t f = 0; f < network->factors; f++) {
        kg_real factor = kg_real_at(network->reader, link + LOADINGS + f);
        factors_norm = kg_network_plus(factors_norm, factor, factor);
        for (uint32_t p = 0; p < parts; p++) {
            uint32_t at = network->parts_at + network->slot * parts + p;
            kg_real part = kg_real_at(network->reader, at);
            kg_real loading = kg_real_multiply(factor, part);
            parts_norm = f ? parts_norm : kg_network_plus(parts_norm, part, part);
            if (decay) {
                kg_real left = kg_real_multiply(loading, decay[p > 0]);
                fresh = kg_network_plus(fresh, kg_real_subtract(loading, left),
                                        kg_real_add(loading, left));
                loading = left;
            }
            moments->loading[f * parts + p] = loading;
        }
    }
    moments->unexplained =
        kg_real_multiply(kg_real_at(network->reader, link + UNEXPLAINED), parts_norm);
    moments->prior = kg_network_plus(moments->unexplained, factors_norm, parts_norm);
    moments->mean = filter ? kg_filter_mean(filter, size, moments->loading) : 0;
    moments->variance = kg_real_add(kg_real_add(moments->unexplained, fresh),
                                   filter ? kg_filter_variance(filter, size, moments->loading) : 0);
}

void kg_network_predict(const kg_network *network, const uint64_t *state, uint32_t sensor,
                       kg_filter_moments *moments)
{
    uint32_t size = network->factors * network->parts;
    uint32_t link = network->links_at + sensor * network->links * (LOADINGS + network->factors);
    kg_real decay[2];
    decay_since(network, state ? (uint32_t)state[NEXT_STEP] : 0, decay);
    predict(network, state ? state + FILTERS + sensor * KG_FILTER_CELLS(size) : 0, link, decay,
            moments);
}

KG_NOINLINE void clear(uint64_t *state, uint32_t words)
{
    for (uint32_t i = 0; i < words; i++) {
        KG_OPAQUE(i); /* or the loop becomes memset */
        state[i] = 0;
    }
}

/* The filters' time update: x = factor * x + noise of variance 1 - factor^2. */
KG_NOINLINE void advance(const kg_network *network, uint64_t *state)
{
    uint32_t size = network->factors * network->parts;
    kg_real decay[2], *filter = state + FILTERS;
    decay_since(network, (uint32_t)state[NEXT_STEP], decay);
    for (uint32_t served = 0; served < network->served; served++, filter += KG_FILTER_CELLS(size)) {
        for (uint32_t index = 0, part = 0; index < size; index++) {
            kg_real factor = decay[part > 0];
            if (factor != KG_REAL_ONE) {
                kg_real fresh = kg_network_plus(KG_REAL_ONE, factor, kg_real_negate(factor));
                kg_filter_decay(filter, size, index, factor, fresh);
            }
            part = part + 1 < network->parts ? part + 1 : 0;
        }
    }
    state[NEXT_STEP] = network->step + 1;
}

int kg_network_is_past(const kg_network *network, const uint64_t *state)
{
    return (uint32_t)state[NEXT_STEP] > network->step + 1;
}

int kg_network_move(const kg_network *network, uint64_t *state)
{
    uint32_t late = (uint32_t)state[NEXT_STEP] - (network->step + 1);
    if (late - 1 < network->period || network->reader->failed) {
        return KG_OUTSIDE;
    }
    if (kg_network_is_past(network, state)) {
        clear(state + network->filter_words, state_words(network) - network->filter_words);
    }
    if (late) {
        advance(network, state);
    }
    return KG_OK;
}

int kg_network_finish(const kg_network *network, uint64_t *state, int status)
{
    if (network->reader->failed) {
        clear(state, state_words(network));
    }
    return status;
}

void kg_network_observe(const kg_network *network, uint64_t *state, uint32_t sensor,
                        kg_update update, const kg_real *reading)
{
    uint32_t size = network->factors * network->parts, link = network->links_at;
    kg_real *filter = state + FILTERS;
    for (uint32_t served = 0; served < network->served; served++, filter += KG_FILTER_CELLS(size)) {
        uint32_t found = 0; /* this filter's link to the sensor, if any */
        for (uint32_t i = 0; i < network->links; i++, link += LOADINGS + network->factors) {
            found = kg_word(network->reader, link + LINK_SENSOR) == sensor ? link : found;
        }
        if (found) {
            kg_filter_moments moments;
            kg_real noise;
            predict(network, filter, found, 0, &moments);
            kg_real value = update(&moments, reading, &noise);
            kg_filter_observe(filter, size, moments.loading, value,
                              kg_real_add(noise, moments.unexplained));
        }
    }
}

/* Clears the state, stores its CRC, or checks that CRC and clears the state if it is wrong. */
KG_NOINLINE int start_seal_or_resume(const kg_model *model, uint64_t *state, uint32_t operation)
{
    uint32_t words = kg_extent(model);
    if (operation != KG_NETWORK_START) {
        kg_reader reader;
        uint32_t crc = 0;
        kg_begin(&reader, model);
        for (uint32_t i = 0; i < words; i++) { /* The model's id stands in for the seal. */
            uint64_t word = i == SEAL ? kg_long(&reader, KG_AT_ID) : state[i];
            crc = kg_crc32(kg_crc32(crc, (uint32_t)word, 32), (uint32_t)(word >> 32), 32);
        }
        if (reader.failed) {
            return KG_ERROR_READ;
        }
        if (operation == KG_NETWORK_SEAL) {
            state[SEAL] = crc;
        }
        if (state[SEAL] == crc) {
            return KG_OK;
        }
    }
    clear(state, words);
    return operation == KG_NETWORK_START ? KG_OK : KG_NETWORK_AFRESH;
}

/* Copies words into the state. A filter's are made well-formed; the rest are safe with any bits. */
KG_NOINLINE int load(const kg_model *model, uint64_t *state, uint32_t at, const kg_values *in)
{
    kg_reader reader;
    kg_network network;
    kg_network_begin(&network, &reader, model, 0);
    for (uint32_t i = 1; i < in->count && !reader.failed; i++, at++) {
        uint64_t word = (uint64_t)in->values[i];
        state[at] = at < FILTERS                ? (uint32_t)word
                    : at < network.filter_words ? kg_real_clean(word)
                                                : word;
    }
    return kg_end(&reader, KG_OK);
}

int kg_network_call(const kg_model *model, uint64_t *state, uint32_t operation,
                    const kg_values *in, kg_values *out)
{
    uint32_t words = kg_extent(model), at = in->count ? kg_network_index(in->values[0]) : words;
    if (operation == KG_NETWORK_SAVE && in->count == 1 && at < words) {
        while (out->count < MAX_COPIED && at < words) {
            out->values[out->count++] = (kg_value)state[at++];
        }
        return KG_OK;
    }
    if (operation == KG_NETWORK_INPUTS && in->count > 2 && (uint64_t)in->values[1] < 2) {
        int ahead = (int)in->values[1];
        return kg_network_set_inputs(model, state, in->values[0], ahead, in->values + 2,
                                     in->count - 2);
    }
    if (operation == KG_NETWORK_LOAD && at < words && in->count - 1 <= words - at) {
        return load(model, state, at, in);
    }
    if (in->count || (operation != KG_NETWORK_START && operation != KG_NETWORK_SEAL &&
                      operation != KG_NETWORK_RESUME)) {
        return KG_ERROR_ARGUMENT;
    }
    return start_seal_or_resume(model, state, operation);
}

KG_NOINLINE int is_network(const kg_model *model)
{
    return kg_model_engine(model) - KG_COUNTS_NUMBER <= KG_SPACETIME_NUMBER - KG_COUNTS_NUMBER;
}

uint32_t kg_network_state_words(const kg_model *model)
{
    return is_network(model) ? kg_extent(model) : 0;
}

int32_t kg_network_time_decimals(const kg_model *model)
{
    return is_network(model) ? kg_decimals_at(model, KG_NETWORK_TIME_DECIMALS) : 0;
}

int kg_network_set_inputs(const kg_model *model, uint64_t *state, kg_value time, int ahead,
                          const kg_value *values, uint32_t count)
{
    kg_reader reader;
    kg_network network;
    if (!is_network(model)) {
        return KG_ERROR_ENGINE;
    }
    kg_network_begin(&network, &reader, model, 0);
    int status = KG_ERROR_ARGUMENT;
    if (network.sensors && network.learner_words && kg_network_locate(&network, time)) {
        status = kg_learner_inputs(&network, state, ahead != 0, values, count);
    }
    return kg_end(&reader, status);
}

int kg_network_start(const kg_model *model, uint64_t *state)
{
    return is_network(model) ? start_seal_or_resume(model, state, KG_NETWORK_START) : KG_ERROR_ENGINE;
}

int kg_network_seal(const kg_model *model, uint64_t *state)
{
    return is_network(model) ? start_seal_or_resume(model, state, KG_NETWORK_SEAL) : KG_ERROR_ENGINE;
}

int kg_network_resume(const kg_model *model, uint64_t *state)
{
    return is_network(model) ? start_seal_or_resume(model, state, KG_NETWORK_RESUME) : KG_ERROR_ENGINE;
}
