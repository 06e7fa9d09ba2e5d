/* The effect on a forecast of inputs that are known in advance, such as the weather: a sum of
 * piecewise linear curves, of each input and of its running mean. DYADIC(n, s) is n / 2^s.
 * trainer/network/learner/baseline.py gives the formulas.
 * The state holds the inputs twice: as of the step that was last measured, and as of the step that
 * was last given in advance. Each copy begins with its step plus 1, or 0. */
#define KG_LEARNER_INSIDE
#include "kg_network_learner.h"

#define MILLIONTH KG_REAL(562949953, -49)
#define MAX_LATE (1u << 20) /* steps, from which on an input is as good as missing */

KG_NOINLINE void set_input(uint64_t *state, uint32_t half, kg_real value)
{
    kg_pooled_set_half(state, 0, half, kg_pooled_pack(value));
}

/* Stores an input, its running mean (gain gap / (gap + 4)), and 1 + its age in steps. */
KG_NOINLINE void take_input(const kg_learner *learner, uint64_t *state, uint32_t start, kg_real gap, kg_value value)
{
    kg_real staleness = kg_learner_at(learner, start + STALENESS), x = times(kg_real_of(value, 0), MILLIONTH);
    int known = value != KG_NETWORK_MISSING;
    if (staleness) {
        set_input(state, start + STALENESS, add(staleness, gap));
    } else if (known) {
        set_input(state, start + SMOOTHED, x);
    }
    if (known) {
        set_input(state, start + GIVEN, x);
        set_input(state, start + STALENESS, ONE);
    }
    set_input(state, start + SMOOTHED,
         lerp(kg_learner_at(learner, start + SMOOTHED), kg_learner_at(learner, start + GIVEN),
                 ratio(gap, add(gap, DYADIC(4, 0)))));
}

/* Stores a step's inputs in the measured copy or, with `ahead`, in the advance one. */
int kg_learner_inputs(kg_network *network, uint64_t *state, uint32_t ahead, const kg_value *values,
                      uint32_t count)
{
    kg_learner learner;
    if (!kg_learner_begin(&learner, network, state, 0) || !count || count != learner.inputs) {
        return KG_ERROR_ARGUMENT;
    }
    uint32_t size = 1 + count * INPUT, at = learner.inputs_at + (ahead ? size : 0);
    uint32_t next = network->step + 1, head = kg_pooled_half(state, 0, at);
    if (ahead && (next < head || head <= kg_pooled_half(state, 0, learner.inputs_at))) {
        for (uint32_t k = 0; k < size; k++) { /* A new run into the future starts from the present. */
            kg_pooled_set_half(state, 0, at + k, kg_pooled_half(state, 0, learner.inputs_at + k));
        }
        head = kg_pooled_half(state, 0, at);
    }
    kg_real gap = whole(!head ? 1 : next > head ? next - head : 0);
    kg_pooled_set_half(state, 0, at, next);
    for (uint32_t i = 0; i < count; i++) {
        take_input(&learner, state, at + 1 + i * INPUT, gap, values[i]);
    }
    return KG_OK;
}

/* The steps between `step` and that of the copy at `at`; MAX_LATE if that is empty. */
KG_NOINLINE uint32_t steps_from(const kg_learner *learner, uint32_t at, uint32_t step)
{
    uint32_t head = kg_pooled_half(learner->state, 0, at);
    uint32_t apart = head > step ? head - step - 1 : step + 1 - head;
    return head && apart < MAX_LATE ? apart : MAX_LATE;
}

KG_NOINLINE kg_real along(const kg_learner *learner, uint32_t at, kg_real share)
{
    return lerp(constant(learner, at), constant(learner, at + 1), share);
}

/* Piecewise linear in the value and the time of day. later: the share of the day's next `part`. */
KG_NOINLINE kg_real curve(const kg_learner *learner, uint32_t start, uint32_t part, kg_real later,
                          kg_real value)
{
    kg_real low = constant(learner, start), high = constant(learner, start + KNOTS - 1);
    kg_real next = constant(learner, start + 1);
    uint32_t k = 0;
    if (less(value, low) || less(high, value)) {
        kg_real margin = times(minus(high, low), KG_REAL_HALF);
        value = clip(value, minus(low, margin), add(high, margin));
    }
    while (k < KNOTS - 2 && less(next, value)) {
        low = next;
        next = constant(learner, start + ++k + 1);
    }
    kg_real share = ratio(minus(value, low), minus(next, low));
    kg_real before = along(learner, start + (1 + part) * KNOTS + k, share);
    uint32_t after = start + (1 + (part + 1) % DAY_PARTS) * KNOTS + k;
    return later ? lerp(before, along(learner, after, share), later) : before;
}

/* The sum of mean + gain (curves - mean) over the inputs. An input that is n steps old keeps
 * 4 / (4 + n) of its departure from the mean, and the rest adds to `variance`. */
kg_real kg_learner_effect(const kg_learner *learner, const kg_calendar *when, uint32_t ahead,
                          kg_real *effects, kg_real *variance)
{
    kg_real effect = *variance = 0;
    if (!learner->inputs) {
        return 0;
    }
    uint32_t at = learner->inputs_at, future = at + 1 + learner->inputs * INPUT, rest = 0;
    if (ahead && steps_from(learner, future, when->step) <= steps_from(learner, at, when->step)) {
        at = future;
    }
    uint32_t late = steps_from(learner, at, when->step);
    uint32_t part = kg_network_divide(&rest, when->slot * DAY_PARTS, learner->network->period);
    kg_real later = times(constant(learner, PER_PERIOD), whole(rest));
    for (uint32_t i = 0; i < learner->inputs; i++) {
        uint32_t own = EFFECTS_AT + i * EFFECT, start = at + 1 + i * INPUT;
        kg_real u = kg_learner_at(learner, start + GIVEN), mean = get(learner, own + EFFECT_MEAN);
        kg_real staleness = kg_learner_at(learner, start + STALENESS), gain = get(learner, own + GAIN);
        if (learner->rows) {
            uint32_t curves = CURVES_AT + 2 * i * CURVE;
            kg_real smoothed = kg_learner_at(learner, start + SMOOTHED);
            u = add(curve(learner, curves, part, later, u),
                    curve(learner, curves + CURVE, part, later, smoothed));
            effect = add(effect, mean);
        }
        kg_real counted = minus(u, mean), own_variance = get(learner, own + EFFECT_VARIANCE);
        if (staleness != ONE || late) { /* Otherwise it is this step's, and is kept whole. */
            kg_real kept = staleness ? ratio(DYADIC(4, 0), add(staleness, whole(late + 3))) : 0;
            counted = times(counted, kept);
            *variance = plus_product(*variance, times(square(gain), own_variance), minus(ONE, square(kept)));
        }
        effects[i] = counted;
        if (!learner->rows) {
            kg_real bound = times(kg_real_sqrt(absolute(own_variance)), DYADIC(3, 0));
            counted = clip(counted, kg_real_negate(bound), bound);
        }
        effect = plus_product(effect, gain, counted);
    }
    return effect;
}
