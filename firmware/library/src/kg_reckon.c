/* Dead reckoning: from accelerometer and magnetometer samples and a speed, gives a heading, a pitch
 * and a step east and north. The orientation is from running means of gravity and of the magnetic
 * field. codegen/reckoning/reference.py computes the same bits. */
#include "kg_reckon.h"

#include "kg_filter_real.h"

enum { OPERATION_RESET, OPERATION_SAMPLE };
enum { CHANNELS = 6, SAMPLE_VALUES = 2 + CHANNELS };

/* The blob's words: the running mean's samples, and then one-word numbers. */
enum {
    CENTRES,
    SCALES = CENTRES + CHANNELS,
    FRAME = SCALES + CHANNELS, /* east, north and up, each from the sum, difference and normal */
    LONGEST_GAP = FRAME + 9,
    CONSTANTS
};
#define AT_SAMPLES KG_BODY
#define AT_CONSTANTS (KG_BODY + 1)

/* The state's words. The ring has a word for each axis of each sample: the accelerometer's
 * calibrated reading in the low half, and the magnetometer's in the high. */
enum { FILLED, NEXT, SUMS, RING = SUMS + CHANNELS };

#define PER_MILLION KG_REAL(562949953, -49)
#define ONE_28 KG_REAL(1 << 29, -1) /* 2^28 */

KG_NOINLINE int32_t rounded_within(kg_real x, int32_t limit)
{
    kg_value value = kg_real_round(x);
    return value > limit ? limit : value < -limit ? -limit : (int32_t)value;
}

KG_NOINLINE kg_real dot(const kg_real *a, const kg_real *b)
{
    kg_real sum = 0;
    for (uint32_t i = 0; i < 3; i++) {
        sum = kg_real_add(sum, kg_real_multiply(a[i], b[i]));
    }
    return sum;
}

KG_NOINLINE void normalise(kg_real *vector) /* To unit length; zero stays zero. */
{
    kg_real inverse = kg_real_divide(KG_REAL_ONE, kg_real_sqrt(dot(vector, vector)));
    for (uint32_t i = 0; i < 3; i++) {
        vector[i] = kg_real_multiply(vector[i], inverse);
    }
}

/* The angle of (along, across), each at most 1, from -90 to 270 degrees, by CORDIC. */
KG_NOINLINE int32_t angle_of(kg_real along, kg_real across)
{
    static const uint32_t arctangents[] = { /* of 2^-i, in microdegrees */
        45000000, 26565051, 14036243, 7125016, 3576334, 1789911, 895174, 447614, 223811,
        111906,   55953,    27976,    13988,   6994,    3497,    1749,   874,    437,
    };
    int32_t x = rounded_within(kg_real_multiply(along, ONE_28), 1 << 28), angle = 0;
    int32_t y = rounded_within(kg_real_multiply(across, ONE_28), 1 << 28);
    if (x < 0) {
        x = -x, y = -y, angle = 180 * KG_RECKON_DEGREE;
    }
    for (uint32_t i = 0; i < sizeof arctangents / sizeof *arctangents; i++) {
        int32_t sign = y < 0 ? -1 : 1, shift = x >> i;
        x += sign * (y >> i);
        y -= sign * shift;
        angle += sign * (int32_t)arctangents[i];
    }
    return angle;
}

/* Puts a sample in the ring, in place of the oldest. A calibrated reading of 1 is 2^11. */
KG_NOINLINE void add_to_mean(const kg_real *constants, uint32_t samples, uint32_t *state,
                          const kg_reckon_sample *sample)
{
    uint32_t next = state[NEXT] < samples ? state[NEXT] : 0, full = state[FILLED] >= samples;
    for (uint32_t axis = 0; axis < 3; axis++) {
        uint32_t *slot = state + RING + 3 * next + axis, old = full ? kg_load(slot) : 0, word = 0;
        for (uint32_t sensor = 0; sensor < 2; sensor++) {
            uint32_t channel = 3 * sensor + axis, shift = 16 * sensor;
            kg_real x = kg_real_of((sensor ? sample->magnetometer : sample->accelerometer)[axis], 0);
            x = kg_real_subtract(x, constants[CENTRES + channel]);
            x = kg_real_multiply(x, constants[SCALES + channel]);
            uint32_t reading = (uint32_t)rounded_within(x, 32767);
            state[SUMS + channel] += reading - (uint32_t)((int32_t)(old >> shift << 16) >> 16);
            word |= (reading & 0xFFFFu) << shift;
        }
        *slot = word;
    }
    state[NEXT] = next + 1;
    state[FILLED] += !full;
}

/* The forward axis as east, north and up. The rotation that best takes gravity and the field to the
 * earth's takes their sum to the sum, and their difference to the difference. */
KG_NOINLINE void orient(const kg_real *constants, const uint32_t *state, kg_real *forward)
{
    kg_real vectors[CHANNELS], *sum = vectors, *difference = vectors + 3, parts[3];
    for (uint32_t channel = 0; channel < CHANNELS; channel++) {
        vectors[channel] = kg_real_of((int32_t)state[SUMS + channel], 0);
    }
    normalise(vectors);
    normalise(vectors + 3);
    for (uint32_t axis = 0; axis < 3; axis++) {
        kg_real up = vectors[axis], field = vectors[3 + axis];
        sum[axis] = kg_real_add(up, field);
        difference[axis] = kg_real_subtract(up, field);
    }
    normalise(sum);
    normalise(difference);
    parts[0] = sum[0];
    parts[1] = difference[0];
    parts[2] = kg_real_subtract(kg_real_multiply(sum[1], difference[2]),
                                kg_real_multiply(sum[2], difference[1]));
    for (uint32_t axis = 0; axis < 3; axis++) {
        forward[axis] = dot(constants + FRAME + 3 * axis, parts);
    }
}

void kg_reckon_reset(uint32_t *state)
{
    for (volatile uint32_t *word = state; word < state + RING; word++) { /* Not a memset. */
        *word = 0;
    }
}

/* Adds a sample to the running mean; the step is speed * elapsed along the tag's forward axis. */
int kg_reckon(const kg_model *model, uint32_t *state, uint32_t state_words,
              const kg_reckon_sample *sample, kg_reckon_step *step)
{
    if (model->engine != &kg_reckon_engine) {
        return KG_ERROR_ENGINE;
    }
    uint32_t samples = kg_extent(model);
    if (sample->elapsed < 0 || sample->speed < 0 || state_words < KG_RECKON_STATE_WORDS(samples)) {
        return KG_ERROR_ARGUMENT;
    }
    kg_reader reader;
    kg_real constants[CONSTANTS], forward[3], elapsed = kg_real_of(sample->elapsed, 0);
    kg_begin(&reader, model);
    for (uint32_t i = 0; i < CONSTANTS; i++) {
        constants[i] = kg_real_at(&reader, AT_CONSTANTS + i);
    }
    if (reader.failed) {
        return KG_ERROR_READ;
    }
    if (kg_real_less(constants[LONGEST_GAP], elapsed)) {
        kg_reckon_reset(state);
        elapsed = 0;
    }
    add_to_mean(constants, samples, state, sample);
    orient(constants, state, forward);

    kg_real length = kg_real_multiply(elapsed, kg_real_of(sample->speed, 0));
    length = kg_real_multiply(length, PER_MILLION);
    step->east = kg_real_round(kg_real_multiply(length, forward[0]));
    step->north = kg_real_round(kg_real_multiply(length, forward[1]));
    int32_t heading = angle_of(forward[1], forward[0]);
    step->heading = heading < 0 ? heading + 360 * KG_RECKON_DEGREE : heading;
    kg_real up = forward[2];
    forward[2] = 0;
    step->pitch = angle_of(kg_real_sqrt(dot(forward, forward)), up);
    return KG_OK;
}

static int check(kg_reader *reader)
{
    uint32_t samples = kg_word(reader, AT_SAMPLES);
    int fits = reader->end == AT_CONSTANTS + CONSTANTS && samples - 1 < KG_RECKON_MOST_SAMPLES;
    return fits ? (int)samples : KG_ERROR_LAYOUT;
}

static int call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out)
{
    if (operation == OPERATION_RESET && in->count == 0) {
        kg_reckon_reset(state->words);
        return KG_OK;
    }
    if (operation != OPERATION_SAMPLE || in->count != SAMPLE_VALUES) {
        return KG_ERROR_ARGUMENT;
    }
    kg_reckon_sample sample;
    kg_reckon_step step;
    sample.elapsed = in->values[0];
    sample.speed = in->values[1];
    for (uint32_t axis = 0; axis < 3; axis++) {
        KG_OPAQUE(axis); /* Or GCC calls memcpy. */
        sample.accelerometer[axis] = in->values[2 + axis];
        sample.magnetometer[axis] = in->values[5 + axis];
    }
    int status = kg_reckon(model, state->words, KG_MAX_STATE_WORDS, &sample, &step);
    if (status == KG_OK) {
        out->values[0] = step.east;
        out->values[1] = step.north;
        out->values[2] = step.heading;
        out->values[3] = step.pitch;
        out->count = 4;
    }
    return status;
}

const kg_engine kg_reckon_engine = {10, check, call, 0};
