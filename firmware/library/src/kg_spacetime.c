/* Takes sensors' readings, and estimates the mean and deviation at a sensor or an unmeasured place:
 * the profile (the usual reading at that time) plus a residual from a Kalman filter over its
 * neighbours. At a sensor, a pooled regression (kg_pooled) and one that learns online (kg_learner)
 * take its place if the blob has them. The "series" is stored estimates of the past.
 * codegen/spacetime/reference.py computes the same bits. */
#include "kg_spacetime.h"

#include "kg_network_learner.h"

enum { OPERATION_OBSERVE = 1, OPERATION_ESTIMATE, OPERATION_SERIES };
enum { OFFSET = KG_NETWORK_OWN_WORDS /* two words */, SERIES_FIRST = OFFSET + 2, SERIES_STEPS };
enum { PROFILE, SCALE, TABLES }; /* A sensor's tables. Its constant is its noise; 0 for a place. */
enum { RESIDUAL, NOISE };        /* A reading. */
enum { MEAN, STD };

#define MAX_STEPS (1u << 22)

/* After the sensors: each served one's weekly table of extra variance, then each one's series. */
KG_INLINE uint32_t series_at(const kg_network *network)
{
    return network->end + network->served * network->week * network->period;
}

static int check(kg_reader *reader)
{
    kg_network network;
    int extent = kg_network_check(&network, reader, TABLES);
    if (extent < 0) {
        return extent;
    }
    uint32_t steps = kg_word(reader, SERIES_STEPS);
    uint32_t end = series_at(&network) + network.served * steps * 2;
    return steps <= MAX_STEPS ? kg_pooled_check(&network, extent, end) : KG_ERROR_LAYOUT;
}

static kg_real update(const kg_filter_moments *moments, const kg_real *reading, kg_real *noise)
{
    (void)moments;
    *noise = reading[NOISE];
    return reading[RESIDUAL];
}

/* Gives a reading to the regressions, and (reading - profile) / scale to the Kalman filters. */
KG_NOINLINE int observe(kg_network *network, uint64_t *state, kg_value time, uint32_t sensor,
                        kg_value value)
{
    kg_real reading[2];
    if (sensor >= network->sensors || ((uint64_t)value + (1ull << 60)) >> 61 ||
        !kg_network_locate(network, time)) {
        return KG_ERROR_ARGUMENT;
    }
    reading[NOISE] = kg_network_constant(network, sensor);
    if (!kg_real_positive(reading[NOISE])) {
        return KG_ERROR_ARGUMENT;
    }
    kg_real centred = kg_real_of((kg_value)((uint64_t)value - kg_long(network->reader, OFFSET)), 0);
    kg_real profile = kg_network_table(network, sensor, PROFILE);
    reading[RESIDUAL] =
        kg_real_divide(kg_real_subtract(centred, profile), kg_network_table(network, sensor, SCALE));
    int status = kg_network_move(network, state);
    if (status != KG_OK) {
        return status;
    }
    if (network->pooled_words) {
        status = kg_pooled_observe(network, state, sensor, centred, profile);
    }
    if (status == KG_OK) {
        kg_network_observe(network, state, sensor, update, reading);
    }
    if (network->learner_words && sensor < network->served) {
        status = kg_learner_observe(network, state, sensor, centred, KG_REAL_ONE);
    }
    return kg_network_finish(network, state, status);
}

/* The mean and the deviation at the located step, from the pooled regression and the learner.
 * Returns 0 for a place, and for a blob with neither. A stuck sensor is forecast to stay so. */
KG_NOINLINE int from_forecaster(kg_network *network, const uint64_t *state, uint32_t sensor,
                             kg_real *answer)
{
    kg_forecast found;
    kg_real profile = kg_network_table(network, sensor, PROFILE);
    kg_real variance = kg_pooled_square(kg_network_table(network, sensor, SCALE));
    if (!kg_real_positive(kg_network_constant(network, sensor))) {
        return 0;
    }
    if (!network->pooled_words || !kg_pooled_forecast(network, state, sensor, profile, variance, &found)) {
        if (!network->learner_words) {
            return 0;
        }
        kg_forecast_of(&found, profile, variance);
    }
    if (network->learner_words) {
        kg_learner_forecast(network, state, sensor, KG_REAL_ONE, &found);
    }
    answer[MEAN] = found.stuck ? found.stuck_value : found.mean;
    kg_real gap = kg_pooled_minus(answer[MEAN], found.mean);
    answer[STD] = kg_real_sqrt(kg_network_plus(found.variance, gap, gap));
    return 1;
}

/* The same from the filter. With no state, they are the profile's. */
KG_NOINLINE void from_filter(kg_network *network, const uint64_t *state, uint32_t sensor,
                        kg_real *answer)
{
    kg_filter_moments moments;
    kg_network_predict(network, state, sensor, &moments);
    uint32_t at = network->end + sensor * network->week * network->period + network->slot_of_week;
    kg_real scale = kg_network_table(network, sensor, SCALE);
    answer[MEAN] = kg_network_plus(kg_network_table(network, sensor, PROFILE), scale, moments.mean);
    answer[STD] = kg_real_sqrt(kg_network_plus(kg_real_at(network->reader, at),
                                               kg_real_multiply(scale, scale), moments.variance));
    if (network->pooled_words) {
        answer[MEAN] = kg_pooled_in_range(network, answer[MEAN]);
    }
}

/* The same from the stored series; or the profile's, with KG_OUTSIDE, if that lacks the step. */
KG_NOINLINE int from_series(kg_network *network, uint32_t sensor, kg_real *answer)
{
    uint32_t steps = kg_word(network->reader, SERIES_STEPS);
    uint32_t row = network->step - kg_word(network->reader, SERIES_FIRST);
    if (row >= steps) {
        from_filter(network, 0, sensor, answer);
        return KG_OUTSIDE;
    }
    uint32_t at = series_at(network) + (sensor * steps + row) * 2;
    answer[MEAN] = kg_real_at(network->reader, at + MEAN);
    answer[STD] = kg_real_at(network->reader, at + STD);
    return KG_OK;
}

/* The live estimate at `time`; or, with no state, the series, interpolated between steps. */
KG_NOINLINE int estimate(kg_network *network, const uint64_t *state, kg_value time,
                         uint32_t sensor, kg_spacetime_result *result)
{
    kg_real found[2], next[2];
    int status = KG_OK;
    if (state) {
        if (!from_forecaster(network, state, sensor, found)) {
            from_filter(network, state, sensor, found);
        }
    } else {
        uint32_t length = network->step_ticks, into = network->ticks_into_step;
        status = from_series(network, sensor, found);
        if (into && kg_network_locate(network, (kg_value)((uint64_t)time + length))) {
            kg_real share = kg_real_divide(kg_real_of(into, 0), kg_real_of(length, 0));
            status |= from_series(network, sensor, next);
            for (uint32_t i = MEAN; i <= STD; i++) {
                found[i] = kg_network_plus(found[i], share, kg_real_subtract(next[i], found[i]));
            }
        }
    }
    uint64_t offset = kg_long(network->reader, OFFSET);
    result->mean = (kg_value)((uint64_t)kg_real_round(found[MEAN]) + offset);
    result->std = kg_real_round(found[STD]);
    return status;
}

/* The least and the most that the sensor can read, or KG_OUTSIDE if it has no online learner. */
KG_NOINLINE int limits(kg_network *network, const uint64_t *state, uint32_t sensor, kg_value *ends)
{
    kg_forecast found;
    if (!network->learner_words || !kg_real_positive(kg_network_constant(network, sensor))) {
        return KG_OUTSIDE;
    }
    found.floor = found.ceiling = 0;
    kg_learner_limits(network, state, sensor, &found);
    uint64_t offset = kg_long(network->reader, OFFSET);
    ends[0] = (kg_value)((uint64_t)kg_real_round(found.floor) + offset);
    ends[1] = (kg_value)((uint64_t)kg_real_round(found.ceiling) + offset);
    return KG_OK;
}

KG_SHARED int kg_spacetime_query(const kg_model *model, const uint64_t *state, kg_value time,
                                 uint32_t sensor, kg_spacetime_result *result, kg_value *ends)
{
    if (model->engine != &kg_spacetime_engine) {
        return KG_ERROR_ENGINE;
    }
    kg_reader reader;
    kg_network network;
    kg_network_begin(&network, &reader, model, TABLES);
    if (sensor >= network.served || !kg_network_locate(&network, time)) {
        return kg_end(&reader, KG_ERROR_ARGUMENT);
    }
    int status = result ? estimate(&network, state, time, sensor, result) : KG_OK;
    return kg_end(&reader, ends ? limits(&network, state, sensor, ends) : status);
}

static int call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out)
{
    uint64_t *words = (uint64_t *)(void *)state;
    const kg_value *given = in->values;
    kg_spacetime_result result;
    if (operation == OPERATION_OBSERVE && in->count == 3) {
        uint32_t sensor = kg_network_index(given[1]);
        return kg_spacetime_observe(model, words, given[0], sensor, given[2]);
    }
    if ((operation != OPERATION_ESTIMATE && operation != OPERATION_SERIES) || in->count != 2) {
        return kg_network_call(model, words, operation, in, out);
    }
    int live = operation == OPERATION_ESTIMATE;
    int status = kg_spacetime_query(model, live ? words : 0, given[0], kg_network_index(given[1]),
                                    &result, live ? out->values + 2 : 0);
    if (status < 0) {
        return status;
    }
    out->values[0] = result.mean;
    out->values[1] = result.std;
    out->count = live && status == KG_OK ? 4 : 2;
    return live ? KG_OK : status;
}

const kg_engine kg_spacetime_engine = {KG_SPACETIME_NUMBER, check, call, 0};

int32_t kg_spacetime_value_decimals(const kg_model *model)
{
    if (model->engine != &kg_spacetime_engine) {
        return 0;
    }
    return kg_decimals_at(model, KG_NETWORK_VALUE_DECIMALS);
}

int kg_spacetime_observe(const kg_model *model, uint64_t *state, kg_value time, uint32_t sensor,
                         kg_value value)
{
    if (model->engine != &kg_spacetime_engine) {
        return KG_ERROR_ENGINE;
    }
    kg_reader reader;
    kg_network network;
    kg_network_begin(&network, &reader, model, TABLES);
    return kg_end(&reader, observe(&network, state, time, sensor, value));
}

int kg_spacetime_estimate(const kg_model *model, const uint64_t *state, kg_value time,
                          uint32_t sensor, kg_spacetime_result *result)
{
    return kg_spacetime_query(model, state, time, sensor, result, 0);
}

int kg_spacetime_limits(const kg_model *model, const uint64_t *state, kg_value time, uint32_t sensor,
                        kg_value *least, kg_value *most)
{
    kg_value ends[2];
    int status = kg_spacetime_query(model, state, time, sensor, 0, ends);
    if (status == KG_OK) {
        *least = ends[0];
        *most = ends[1];
    }
    return status;
}

int kg_spacetime_series(const kg_model *model, kg_value time, uint32_t sensor,
                        kg_spacetime_result *result)
{
    return kg_spacetime_query(model, 0, time, sensor, result, 0);
}
