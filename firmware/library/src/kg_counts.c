/* Takes sensors' counts, and forecasts a negative binomial's mean, deviation and 95 % interval. The
 * forecast starts from the profile, the usual count at that time. It is corrected by a regression
 * pooled over sensors (kg_pooled) and one that learns online (kg_learner), or else by a Kalman
 * filter on the log rate. codegen/counts/reference.py computes the same bits. */
#include "kg_counts.h"

#include "kg_network_learner.h"

enum { OPERATION_OBSERVE = 1, OPERATION_FORECAST };
enum { PER_EXPOSURE = KG_NETWORK_OWN_WORDS, TRUST, WIDENING, BUNCHING };
enum { COUNT, PROFILE, EXPOSURE }; /* A reading. EXPOSURE is the time counted, over the usual. */

#define TABLES 1u
#define MAX_LOG KG_REAL(30 << 25, -25) /* 30: the farthest log rate from the profile's */
#define MAX_TERMS 64u /* probabilities to sum, at most */
#define SUMMED_BELOW KG_REAL(1 << 29, -25) /* a mean of 16 */
#define MIN_EXCESS KG_REAL(549755814, -39) /* 0.001, so that log(1 + excess) keeps its digits */
#define THIRD KG_REAL(715827883, -31)
#define Z KG_REAL(1052247652, -29) /* 1.96 */

static int check(kg_reader *reader)
{
    kg_network network;
    int extent = kg_network_check(&network, reader, TABLES);
    return extent < 0 ? extent : kg_pooled_check(&network, extent, network.end);
}

/* log(expected count / profile) = mean + (variance - prior variance) / 2, within +-MAX_LOG. */
KG_NOINLINE kg_real shift(const kg_filter_moments *moments)
{
    kg_real learnt = kg_real_subtract(moments->variance, moments->prior);
    kg_real log = kg_network_plus(moments->mean, learnt, KG_REAL_HALF);
    kg_real least = kg_real_negate(MAX_LOG);
    return kg_real_less(MAX_LOG, log) ? MAX_LOG : kg_real_less(log, least) ? least : log;
}

/* A count y of expectation M moves a log rate of variance v by log((1 + v y) / (1 + v M)) +
 * (v - v') / 2, and leaves the variance v' = v / (1 + v M). So does this value, with noise 1 / M. */
static kg_real update(const kg_filter_moments *moments, const kg_real *reading, kg_real *noise)
{
    kg_real v = moments->variance;
    kg_real expected = kg_real_multiply(reading[PROFILE], kg_real_exp(shift(moments)));
    kg_real gain = kg_real_multiply(v, expected), shrink = kg_real_add(KG_REAL_ONE, gain);
    kg_real ratio = kg_real_divide(kg_network_plus(KG_REAL_ONE, v, reading[COUNT]), shrink);
    *noise = kg_real_divide(KG_REAL_ONE, expected);
    return kg_network_plus(kg_network_plus(moments->mean, v, KG_REAL_HALF), kg_real_log(ratio),
                           kg_real_divide(shrink, gain));
}

/* Finds the time's step. Sets EXPOSURE, the exposure over the typical one, and PROFILE, the profile
 * times that. Returns 0 for a bad argument. */
KG_NOINLINE int look_up(kg_network *network, kg_value time, uint32_t sensor, kg_value exposure,
                      kg_real *reading)
{
    if (sensor >= network->sensors || (uint64_t)exposure >> 32 ||
        !kg_network_locate(network, time)) {
        return 0;
    }
    kg_real each = kg_real_at(network->reader, PER_EXPOSURE);
    reading[EXPOSURE] = kg_real_multiply(kg_real_of(exposure, 0), each);
    reading[PROFILE] = kg_real_multiply(kg_network_table(network, sensor, 0), reading[EXPOSURE]);
    return 1;
}

/* Gives a count to the regressions or, if there are none, over its dispersion to the filter. */
KG_NOINLINE int observe(kg_network *network, uint64_t *state, kg_value time, uint32_t sensor,
                        kg_value count, kg_value exposure)
{
    kg_real reading[3];
    if ((uint64_t)count >> 32 || !look_up(network, time, sensor, exposure, reading)) {
        return KG_ERROR_ARGUMENT;
    }
    int adapts = network->pooled_words || network->learner_words;
    kg_real dispersion = adapts ? KG_REAL_ONE : kg_network_constant(network, sensor);
    reading[COUNT] = kg_real_divide(kg_real_of(count, 0), dispersion);
    reading[PROFILE] = kg_real_divide(reading[PROFILE], dispersion);
    if (!kg_real_positive(reading[PROFILE])) {
        return KG_OK;
    }
    int status = kg_network_move(network, state);
    if (status != KG_OK) {
        return status;
    }
    if (network->pooled_words) {
        status = kg_pooled_observe(network, state, sensor, reading[COUNT], reading[PROFILE]);
    } else if (!adapts) {
        kg_network_observe(network, state, sensor, update, reading);
    }
    if (network->learner_words && sensor < network->served) {
        status = kg_learner_observe(network, state, sensor, reading[COUNT], reading[EXPOSURE]);
    }
    return kg_network_finish(network, state, status);
}

/* The quantile z deviations out, from the first three moments (Wilson and Hilferty). */
KG_NOINLINE kg_value quantile(kg_real mean, kg_real std, kg_real excess, kg_real z)
{
    kg_real t = kg_real_divide(kg_real_multiply(kg_real_add(KG_REAL_HALF, excess), THIRD), std);
    kg_real u = kg_real_subtract(z, t), tu = kg_real_multiply(t, u);
    kg_real bend = kg_network_plus(KG_REAL_ONE, tu, kg_network_plus(KG_REAL_ONE, tu, THIRD));
    kg_value count = kg_real_round(kg_network_plus(mean, kg_real_multiply(std, u), bend));
    return count < 0 ? 0 : count;
}

/* The 2.5 and 97.5 % points of a negative binomial of variance mean (1 + excess). For a small mean
 * its probabilities are summed. */
KG_NOINLINE void interval(kg_real mean, kg_real excess, kg_counts_result *result)
{
    static const kg_real tails[] = {KG_REAL(858993459, -35), KG_REAL(1046898278, -30)}; /* 0.025, 0.975 */
    kg_real ratio = kg_real_add(KG_REAL_ONE, excess);
    kg_real std = kg_real_sqrt(kg_real_multiply(mean, ratio)), one = kg_real_of(KG_COUNTS_ONE, 0);
    uint32_t found = 0; /* ends of the interval */
    if (kg_real_less(mean, SUMMED_BELOW)) {
        kg_real log = kg_real_multiply(kg_real_divide(mean, excess), kg_real_log(ratio));
        kg_real term = kg_real_exp(kg_real_negate(log)), total = 0, above = mean, below = 0;
        for (uint32_t k = 0; k < MAX_TERMS && found < 2; k++) {
            total = kg_real_add(total, term);
            while (found < 2 && !kg_real_less(total, tails[found])) {
                *(found++ ? &result->high : &result->low) = k;
            }
            below = kg_real_add(below, ratio);
            term = kg_real_multiply(term, kg_real_divide(above, below));
            above = kg_real_add(above, excess);
        }
    }
    for (; found < 2; found++) {
        kg_real z = found ? Z : kg_real_negate(Z);
        *(found ? &result->high : &result->low) = quantile(mean, std, excess, z);
    }
    result->mean = kg_real_round(kg_real_multiply(mean, one));
    result->std = kg_real_round(kg_real_multiply(std, one));
}

/* The result from the regressions' mean and variance, within the limits if `is_limited`. A stuck
 * sensor is forecast to stay so, with an interval that holds its recovery too. */
KG_NOINLINE void from_forecast(const kg_forecast *found, int is_limited, kg_counts_result *result)
{
    kg_real excess = kg_pooled_minus(kg_real_divide(found->variance, found->mean), KG_REAL_ONE);
    excess = kg_pooled_max(excess, MIN_EXCESS);
    interval(found->mean, excess, result);
    if (is_limited) { /* A doubted count's variance skews a negative binomial so far that it ends at 0. */
        kg_real std = kg_real_sqrt(kg_real_multiply(found->mean, kg_real_add(KG_REAL_ONE, excess)));
        kg_value reach = kg_real_round(kg_pooled_minus(kg_real_add(found->mean, std), KG_REAL_HALF));
        result->high = result->high < reach ? reach : result->high;
        kg_value floor = kg_real_round(found->floor), ceiling = kg_real_round(found->ceiling);
        for (uint32_t side = 0; side < 2; side++) {
            kg_value *end = side ? &result->high : &result->low;
            *end = *end < floor ? floor : *end;
            *end = *end > ceiling ? ceiling : *end;
        }
    }
    if (found->stuck) {
        kg_real one = kg_real_of(KG_COUNTS_ONE, 0),
                gap = kg_pooled_minus(found->stuck_value, found->mean);
        kg_real variance =
            kg_network_plus(kg_pooled_square(gap), found->mean, kg_real_add(KG_REAL_ONE, excess));
        kg_value stuck_value = kg_real_round(found->stuck_value);
        result->mean = kg_real_round(kg_real_multiply(found->stuck_value, one));
        result->std = kg_real_round(kg_real_multiply(kg_real_sqrt(variance), one));
        result->low = stuck_value < result->low ? stuck_value : result->low;
        result->high = stuck_value > result->high ? stuck_value : result->high;
    }
}

/* For a blob with only the Kalman filter: mean = profile exp(TRUST shift), and variance / mean =
 * dispersion + BUNCHING + WIDENING (exp(the log rate's variance) - 1) mean. */
KG_NOINLINE void from_filter(kg_network *network, const uint64_t *state, uint32_t sensor,
                             kg_real mean, kg_counts_result *result)
{
    kg_filter_moments moments;
    kg_network_predict(network, state, sensor, &moments);
    kg_real trusted = kg_real_multiply(kg_real_at(network->reader, TRUST), shift(&moments));
    mean = kg_real_multiply(mean, kg_real_exp(trusted));
    kg_real excess = kg_real_subtract(kg_network_constant(network, sensor), KG_REAL_ONE);
    kg_real relative = kg_real_subtract(kg_real_exp(moments.variance), KG_REAL_ONE);
    relative = kg_real_multiply(kg_real_at(network->reader, WIDENING), relative);
    excess = kg_real_add(excess, kg_real_at(network->reader, BUNCHING));
    excess = kg_network_plus(excess, relative, mean);
    interval(mean, excess, result);
}

/* The count to expect at `time`, from the regressions if the blob has any, else the filter. */
KG_NOINLINE int forecast(kg_network *network, const uint64_t *state, kg_value time,
                         uint32_t sensor, kg_value exposure, kg_counts_result *result)
{
    kg_forecast found;
    kg_real asked[3];
    if (sensor >= network->served || !look_up(network, time, sensor, exposure, asked)) {
        return KG_ERROR_ARGUMENT;
    }
    int pooled = network->pooled_words && kg_pooled_forecast(network, state, sensor, asked[PROFILE], 0, &found);
    if (network->learner_words) {
        if (!pooled) { /* WIDENING is then the rate's relative variance about the profile. */
            kg_real ratio = kg_network_plus(kg_network_constant(network, sensor),
                                            kg_real_at(network->reader, WIDENING), asked[PROFILE]);
            kg_forecast_of(&found, asked[PROFILE], kg_real_multiply(asked[PROFILE], ratio));
        }
        kg_learner_forecast(network, state, sensor, asked[EXPOSURE], &found);
    }
    if (network->reader->failed) {
        return KG_ERROR_READ;
    }
    if (pooled || network->learner_words) {
        from_forecast(&found, network->learner_words != 0, result);
    } else {
        from_filter(network, state, sensor, asked[PROFILE], result);
    }
    return KG_OK;
}

static int call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out)
{
    uint64_t *words = (uint64_t *)(void *)state;
    const kg_value *given = in->values;
    kg_counts_result result;
    if (operation == OPERATION_OBSERVE && in->count == 4) {
        uint32_t sensor = kg_network_index(given[1]);
        return kg_counts_observe(model, words, given[0], sensor, given[2], given[3]);
    }
    if (operation != OPERATION_FORECAST || in->count != 3) {
        return kg_network_call(model, words, operation, in, out);
    }
    uint32_t sensor = kg_network_index(given[1]);
    int status = kg_counts_forecast(model, words, given[0], sensor, given[2], &result);
    if (status == KG_OK) {
        out->values[0] = result.mean;
        out->values[1] = result.std;
        out->values[2] = result.low;
        out->values[3] = result.high;
        out->count = 4;
    }
    return status;
}

const kg_engine kg_counts_engine = {KG_COUNTS_NUMBER, check, call, 0};

int32_t kg_counts_exposure_decimals(const kg_model *model)
{
    if (model->engine != &kg_counts_engine) {
        return 0;
    }
    return kg_decimals_at(model, KG_NETWORK_VALUE_DECIMALS);
}

int kg_counts_observe(const kg_model *model, uint64_t *state, kg_value time, uint32_t sensor,
                      kg_value count, kg_value exposure)
{
    if (model->engine != &kg_counts_engine) {
        return KG_ERROR_ENGINE;
    }
    kg_reader reader;
    kg_network network;
    kg_network_begin(&network, &reader, model, TABLES);
    return kg_end(&reader, observe(&network, state, time, sensor, count, exposure));
}

int kg_counts_forecast(const kg_model *model, const uint64_t *state, kg_value time, uint32_t sensor,
                       kg_value exposure, kg_counts_result *result)
{
    if (model->engine != &kg_counts_engine) {
        return KG_ERROR_ENGINE;
    }
    kg_reader reader;
    kg_network network;
    kg_network_begin(&network, &reader, model, TABLES);
    return kg_end(&reader, forecast(&network, state, time, sensor, exposure, result));
}
