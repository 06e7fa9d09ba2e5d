/* The forward filter of a hidden Markov model: from each time step's ("frame's") positions and
 * velocities, the probability of each traffic pattern. A pattern has maps ("fields") of the
 * velocity's mean and deviation. codegen/switch/reference.py computes the same bits.
 *
 * Within a frame each state sums its readings' costs: -log2 of their densities, Q44.20, less a
 * constant. Between frames the probabilities are kg_real, which cannot underflow to 0. */
#include "kg_field_layout.h"
#include "kg_filter_real.h"
#include "kg_math.h"
#include "kg_switch_layout.h"

#define MOST_LOG_RATIO (64u << 20) /* times nu / 2 + 1, at most 31, this fits in 32 bits */
#define FLOOR 907665237u          /* 600 nats as a cost */
#define NATS_PER_COST KG_REAL(-744261118, -50) /* -ln 2 / 2^20 */
#define NEGLIGIBLE KG_REAL(1 << 29, -29 - 24) /* a probability of 2^-24 */

/* log2 of a number from 1 to 2^4096, Q12.20, to within two units. kg_real_log takes ten times as
 * long, for digits that no reading has. */
KG_NOINLINE uint32_t log2_of(kg_real x)
{
    /* log2(1 + f) / f as an alternating polynomial, highest power first, Q1.31. */
    static const uint32_t terms[] = {
        32485902u, 167840098u, 413139539u, 697105797u, 1016002381u, 1547295174u, 3098097444u,
    };
    uint32_t fraction = (uint32_t)x << 3, sum = 0;
    for (uint32_t i = 0; i < sizeof terms / sizeof *terms; i++) {
        sum = kg_multiply_high(kg_load(terms + i) - sum, fraction);
    }
    return (((uint32_t)(x >> 32) + 29) << 20) + (sum >> 11);
}

KG_NOINLINE kg_real square(kg_real x)
{
    return kg_real_multiply(x, x);
}

/* Rotates to or from the fields' axes: pair . two entries of the matrix, or their squares. */
KG_NOINLINE kg_real rotated(kg_switch_model *model, uint32_t first, uint32_t stride,
                           const kg_real *pair, int squared)
{
    kg_real sum = 0;
    for (uint32_t i = 0; i < 2; i++) {
        kg_real entry = kg_real_at(&model->reader, KG_SWITCH_AXES + first + i * stride);
        sum = kg_real_add(sum, kg_real_multiply(squared ? square(entry) : entry, pair[i]));
    }
    return sum;
}

/* A state's means and variances along the two axes. Returns KG_OK or KG_OUTSIDE. */
KG_NOINLINE int fields_at(kg_switch_model *model, uint32_t state, const kg_value *position,
                          kg_real *means, kg_real *variances)
{
    int status = KG_OK;
    for (uint32_t axis = 0; axis < 2; axis++) {
        kg_value mean = 0, std = 0;
        uint32_t scratch[KG_FIELD_SCRATCH(2, 1)];
        uint32_t at = kg_switch_field(&model->reader, model->states, 2 * state + axis);
        status |= kg_field_evaluate(&model->reader, at, KG_FIELD_EXTENT(2, 1), position, &mean, &std,
                                    scratch);
        means[axis] = kg_real_of(mean, 0);
        variances[axis] = square(kg_real_of(std, 0));
    }
    return status ? KG_OUTSIDE : KG_OK;
}

/* Adds a vehicle's cost to each state: Student's t of nu = `freedom`, with no division. For errors
 * e and variances v along the axes, let a = (nu - 2) v0 v1 and b = a + e0^2 v1 + e1^2 v0. The cost
 * is (nu / 2 + 1) log(b / a) + log(a) / 2. */
int kg_switch_score(kg_switch_model *model, kg_switch *filter, const kg_value *position,
                    const kg_value *velocity)
{
    const uint32_t states = model->states;
    const uint32_t freedom = kg_bounded(&model->reader, KG_SWITCH_FREEDOM, 4, KG_SWITCH_MAX_FREEDOM);
    const kg_real nu_minus_2 = kg_real_of(freedom - 2, 0);
    kg_real along[2], means[2], variances[2];
    means[0] = kg_real_of(velocity[0], 0);
    means[1] = kg_real_of(velocity[1], 0);
    along[0] = rotated(model, 0, 2, means, 0);
    along[1] = rotated(model, 1, 2, means, 0);
    for (uint32_t state = 0; state < states; state++) {
        if (fields_at(model, state, position, means, variances)) {
            return KG_OUTSIDE; /* The fields share one domain, so this is the first of them. */
        }
        kg_real a = kg_real_multiply(kg_real_multiply(variances[0], variances[1]), nu_minus_2);
        kg_real b = a;
        for (uint32_t axis = 0; axis < 2; axis++) {
            kg_real error2 = square(kg_real_subtract(along[axis], means[axis]));
            b = kg_real_add(b, kg_real_multiply(error2, variances[1 - axis]));
        }
        uint32_t log_a = log2_of(a), log_b = log2_of(b);
        uint32_t log_ratio = log_b < log_a ? 0 : log_b - log_a;
        log_ratio = log_ratio < MOST_LOG_RATIO ? log_ratio : MOST_LOG_RATIO;
        filter->costs[state] += log_ratio * ((freedom >> 1) + 1) + (log_a >> 1);
    }
    return KG_OK;
}

KG_NOINLINE kg_real probability(kg_switch_model *model, const kg_switch *filter, uint32_t state)
{
    return filter->started ? filter->posterior[state]
                           : kg_real_at(&model->reader, KG_SWITCH_START + state);
}

/* A state's probability one frame on. */
KG_NOINLINE kg_real ahead(kg_switch_model *model, const kg_switch *filter, uint32_t to)
{
    const uint32_t states = model->states;
    kg_real sum = 0;
    for (uint32_t from = 0; from < states; from++) {
        kg_real move = kg_real_at(&model->reader, KG_SWITCH_START + states + from * states + to);
        sum = kg_real_add(sum, kg_real_multiply(probability(model, filter, from), move));
    }
    return sum;
}

/* Ends a frame: updates the probabilities, and names the likeliest pattern now and next. */
void kg_switch_forward(kg_switch_model *model, kg_switch *filter, kg_switch_result *result)
{
    const uint32_t unseen = model->states - 1; /* the state for a pattern that training never saw */
    uint64_t *costs = filter->costs, least = costs[0];
    for (uint32_t state = 1; state < unseen; state++) {
        least = costs[state] < least ? costs[state] : least;
    }
    /* The floor keeps the known patterns in order, however much better an unseen one fits. */
    if (costs[unseen] < least) {
        least = costs[unseen] = least - costs[unseen] > FLOOR ? least - FLOOR : costs[unseen];
    }

    /* The forward step, p <- (p A) 2^-cost. The weights overwrite the costs, as p is still in use. */
    kg_real total = 0;
    for (uint32_t state = 0; state <= unseen; state++) {
        uint64_t excess = costs[state] - least;
        kg_real nats = kg_real_of(excess >> 32 ? UINT32_MAX : (uint32_t)excess, 0);
        kg_real likelihood = kg_real_exp(kg_real_multiply(nats, NATS_PER_COST));
        costs[state] = kg_real_multiply(ahead(model, filter, state), likelihood);
        total = kg_real_add(total, costs[state]);
    }
    for (uint32_t state = 0; state <= unseen; state++) {
        filter->posterior[state] = kg_real_divide(costs[state], total);
        costs[state] = 0;
    }
    filter->started = 1;

    kg_real best_next = 0;
    result->pattern = result->next_pattern = 0;
    result->novel = (uint32_t)kg_real_less(KG_REAL_HALF, filter->posterior[unseen]);
    for (uint32_t state = 0; state < unseen; state++) {
        kg_real next = ahead(model, filter, state);
        if (kg_real_less(filter->posterior[result->pattern], filter->posterior[state])) {
            result->pattern = state;
        }
        if (kg_real_less(best_next, next)) {
            best_next = next;
            result->next_pattern = state;
        }
    }
}

int32_t kg_switch_chance(kg_switch_model *model, const kg_switch *filter, uint32_t state)
{
    kg_real certain = kg_real_of(KG_SWITCH_CERTAIN, 0);
    return (int32_t)kg_real_round(kg_real_multiply(probability(model, filter, state), certain));
}

/* The mixture's moments by West's weighted update, which loses nothing to cancellation.
 * `mean` and `std` hold the running mean and sum of squares as kg_real until the end. */
int kg_switch_moments(kg_switch_model *model, const kg_switch *filter, const kg_value *position,
                      kg_value *mean, kg_value *std)
{
    const kg_value place[2] = {position[0], position[1]}; /* It may share memory with a result. */
    kg_real *centre = (kg_real *)mean, *spread = (kg_real *)std, means[2], variances[2], total = 0;
    int status = KG_OK;
    centre[0] = centre[1] = spread[0] = spread[1] = 0;
    for (uint32_t state = 0; state < model->states; state++) {
        kg_real weight = probability(model, filter, state);
        if (kg_real_less(weight, NEGLIGIBLE)) {
            continue;
        }
        status |= fields_at(model, state, place, means, variances);
        kg_real before = total;
        total = kg_real_add(total, weight);
        kg_real share = kg_real_divide(weight, total);
        for (uint32_t i = 0; i < 2; i++) {
            kg_real step = kg_real_subtract(rotated(model, 2 * i, 1, means, 0), centre[i]);
            kg_real between = kg_real_multiply(square(step), kg_real_multiply(before, share));
            kg_real within = kg_real_multiply(weight, rotated(model, 2 * i, 1, variances, 1));
            centre[i] = kg_real_add(centre[i], kg_real_multiply(step, share));
            spread[i] = kg_real_add(spread[i], kg_real_add(between, within));
        }
    }
    for (uint32_t i = 0; i < 2; i++) {
        mean[i] = kg_real_round(centre[i]);
        std[i] = kg_real_round(kg_real_sqrt(spread[i]));
    }
    return status;
}
