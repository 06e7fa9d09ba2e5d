/* Estimates a position and its deviation from dead-reckoned steps and occasional GPS fixes. East
 * and north each have a Kalman filter of two states: the offset from the last fix, and an
 * Ornstein-Uhlenbeck "current", the velocity that the reckoning misses. The state is an array of
 * "cells" (kg_track_layout.h). codegen/track/reference.py computes the same bits.
 * The filter moves only at a fix. In between, the position is a closed form in the time and the
 * steps since then, whose coefficients the fix has left in the state. Time is counted in the
 * current's correlation times, x, and a current as the distance that it has still to carry, of
 * which the share a = 1 - exp(-x) has acted. */
#include "kg_track.h"

#include "kg_math.h"
#include "kg_track_layout.h"

enum { OPERATION_RESET, OPERATION_STEP, OPERATION_FIX };

#define FILTER_OF(cells, axis) ((cells) + FILTER + 5 * (axis))

typedef char cells_fit_the_state[sizeof(kg_track_state) == CELLS * sizeof(uint64_t) ? 1 : -1];

#define DEGREES(count) ((count) * KG_TRACK_DEGREE)
#define MOST_REFUSED 2u /* fixes in a row */
#define GATE_SQUARED KG_REAL(100 << 23, -23) /* 100: a fix beyond 10 deviations is refused */
#define TWO KG_REAL(1 << 29, -28)
#define RADIANS_PER_NANODEGREE KG_REAL(643912841, -65)
#define ECCENTRICITY_SQUARED KG_REAL(920068580, -37) /* of WGS 84 */
#define NANODEGREES_PER_MICROMETRE KG_REAL(617317563, -36) /* on the equator */

/* Whether -2^44 <= value < 2^44. */
KG_INLINE int in_range(kg_value value)
{
    return (uint32_t)((uint64_t)value >> 32) + (1u << 12) < 1u << 13;
}

KG_INLINE kg_value clamped(kg_value value, kg_value limit)
{
    return value > limit ? limit : value < -limit ? -limit : value;
}

/* A longitude within +-360 degrees, brought within +-180. */
KG_INLINE kg_value wrapped(kg_value east)
{
    if (east > DEGREES(180)) {
        return east - DEGREES(360);
    }
    return east < -DEGREES(180) ? east + DEGREES(360) : east;
}

/* The mean displacement from the last fix, and its variance, after the time and steps since. */
KG_NOINLINE void look_ahead(const uint64_t *cells, forecast *ahead)
{
    kg_real x = kg_real_multiply(kg_real_of((kg_value)cells[ELAPSED], 0), cells[OWN_RATE]);
    kg_real a, rest;
    if ((int32_t)(x >> 32) < -32) { /* Under 1/8, x - a would cancel, so it is a series. */
        uint32_t shift = 0u - (uint32_t)(x >> 32) - 32;
        uint32_t fixed = shift < 32 ? (uint32_t)x >> shift : 0;
        uint32_t sum = 35791394u - kg_multiply16(5965232u >> 8, fixed >> 16) / 256; /* Q0.32 */
        sum = 178956971u - kg_multiply_high(sum, fixed);
        sum = 715827883u - kg_multiply_high(sum, fixed);
        sum = 2147483648u - kg_multiply_high(sum, fixed);
        rest = kg_real_multiply(kg_real_multiply(x, x), kg_real_of(sum, -32));
        a = kg_real_subtract(x, rest);
    } else {
        a = kg_real_subtract(KG_REAL_ONE, kg_real_exp(kg_real_negate(x)));
        rest = kg_real_subtract(x, a);
    }
    ahead->a = a;
    ahead->rest = rest;
    const kg_real *terms = cells + VAR_TERMS;
    ahead->variance = plus(plus(terms[0], plus(terms[1], terms[2], a), a), terms[3], rest);

    kg_real east = ahead->steps[0] = kg_real_of((kg_value)cells[RECKONED], 0);
    kg_real north = ahead->steps[1] = kg_real_of((kg_value)cells[RECKONED + 1], 0);
    for (uint32_t axis = 0; axis < 2; axis++) {
        const kg_real *per = cells + MOTION + 4 * axis;
        ahead->moved[axis] = plus(plus(plus(per[0], per[1], a), per[2], east), per[PER_NORTH], north);
    }
    ahead->slipped = 0;
    if (cells[OWN_GAIN_DISTANCE]) {
        kg_track_predict_gain(cells, ahead);
    }
}

/* The present position and deviation. Flags a state with no fix, or a place near a pole. */
KG_NOINLINE int locate(const uint64_t *cells, kg_track_position *position)
{
    forecast ahead;
    kg_value place[2];
    if (!cells[FIXES]) {
        position->latitude = position->longitude = 0;
        position->std = 20000000 * KG_TRACK_METRE; /* half way round the earth */
        return KG_TRACK_NO_FIX;
    }
    look_ahead(cells, &ahead);
    for (uint32_t axis = 0; axis < 2; axis++) {
        kg_value moved = kg_real_round(ahead.moved[axis]);
        place[axis] = (kg_value)(cells[ANCHOR + axis] + (uint64_t)clamped(moved, DEGREES(180)));
    }
    position->longitude = wrapped(place[0]);
    position->latitude = clamped(place[1], DEGREES(90));
    position->std = kg_real_round(kg_real_sqrt(ahead.variance));
    return clamped(place[1], DEGREES(89)) == place[1] ? KG_OK : KG_OUTSIDE;
}

/* Nanodegrees in a micrometre east and north: w / (R cos) and w^3 / (R (1 - e^2)), where
 * w^2 = 1 - e^2 sin^2. The latitude's cosine is the sine series of the angle from the pole. */
KG_NOINLINE void set_scales(uint64_t *cells, kg_value latitude)
{
    kg_value from_pole = DEGREES(90) - clamped(latitude < 0 ? -latitude : latitude, DEGREES(89));
    kg_real angle = kg_real_multiply(kg_real_of(from_pole, 0), RADIANS_PER_NANODEGREE);
    kg_real square = kg_real_negate(kg_real_multiply(angle, angle)), cosine = angle;
    for (uint32_t k = 14; k; k -= 2) {
        cosine = plus(angle, cosine, kg_real_divide(square, kg_real_of(k * (k + 1), 0)));
    }
    kg_real polar = kg_real_subtract(KG_REAL_ONE, ECCENTRICITY_SQUARED);
    kg_real w2 = plus(polar, ECCENTRICITY_SQUARED, kg_real_multiply(cosine, cosine));
    kg_real scale = kg_real_multiply(NANODEGREES_PER_MICROMETRE, kg_real_sqrt(w2));
    cells[SCALE] = kg_real_divide(scale, cosine);
    cells[SCALE + 1] = kg_real_divide(kg_real_multiply(scale, w2), polar);
}

/* The coefficients of look_ahead. Its variance is D0 + D1 (U01 + a)^2 from the filter, plus the
 * noise WANDER x + CURRENT (2 (x - a) - a^2). */
KG_NOINLINE void set_coefficients(const kg_real *constants, uint64_t *cells)
{
    kg_real *per = cells + MOTION;
    per[PER_EAST] = per[PER_AXIS + PER_NORTH] = constants[GAIN];
    per[PER_NORTH] = constants[TURN];
    per[PER_AXIS + PER_EAST] = kg_real_negate(per[PER_NORTH]);
    for (uint32_t i = 0; i < 8; i++) {
        kg_real length = i & 2 ? per[i] : FILTER_OF(cells, i >> 2)[i & 1];
        per[i] = kg_real_multiply(length, cells[SCALE + (i >> 2)]);
    }
    const kg_real *filter = FILTER_OF(cells, 0);
    kg_real wander = kg_real_multiply(constants[WANDER], cells[ACTIVITY]);
    kg_real current = kg_real_multiply(constants[CURRENT], cells[ACTIVITY]);
    kg_real shared = kg_real_multiply(filter[CURRENT_VARIANCE], filter[COUPLING]);
    cells[VAR_TERMS] = plus(filter[OFFSET_VARIANCE], shared, filter[COUPLING]);
    cells[VAR_TERMS + 1] = plus(wander, TWO, shared);
    cells[VAR_TERMS + 2] = kg_real_subtract(filter[CURRENT_VARIANCE], current);
    cells[VAR_TERMS + 3] = plus(wander, TWO, current);
    cells[OWN_RATE] = constants[RATE];
    cells[OWN_GAIN_VARIANCE] = constants[GAIN_VARIANCE];
    cells[OWN_GAIN_DISTANCE] = constants[GAIN_DISTANCE];
    cells[OWN_SLIP] = constants[SLIP];
    cells[OWN_SHARED_VARIANCE] = constants[SHARED_VARIANCE];
}

/* Whether a fix is within the gate. Leaves in `moved` the mean position from it, in micrometres. */
KG_NOINLINE int within_gate(const uint64_t *cells, const kg_value *apart, kg_real variance,
                           forecast *ahead)
{
    kg_real distance = 0;
    look_ahead(cells, ahead);
    for (uint32_t axis = 0; axis < 2; axis++) {
        kg_real miss = kg_real_subtract(ahead->moved[axis], kg_real_of(apart[axis], 0));
        ahead->moved[axis] = miss = kg_real_divide(miss, cells[SCALE + axis]);
        distance = plus(distance, miss, miss);
    }
    variance = kg_real_add(ahead->variance, variance);
    return !kg_real_less(kg_real_multiply(GATE_SQUARED, variance), distance);
}

/* Moves one axis's covariance and current to now. The noise is CURRENT a (2 - a) along
 * (a / (2 - a), 1), and the remainder in the offset alone. */
KG_NOINLINE void advance(const kg_real *constants, kg_real activity, kg_real *filter,
                         const forecast *ahead)
{
    kg_real wander = kg_real_multiply(constants[WANDER], activity);
    kg_real current = kg_real_multiply(constants[CURRENT], activity);
    kg_real a = ahead->a, factor = kg_real_subtract(TWO, a), slope[2];
    slope[0] = kg_real_divide(a, factor);
    slope[1] = KG_REAL_ONE;
    filter[COUPLING] = kg_real_add(filter[COUPLING], a); /* offset += a * current */
    kg_filter_decay(filter, 2, 1, kg_real_subtract(KG_REAL_ONE, a), 0);
    kg_real own = kg_real_multiply(current, TWO); /* the noise in the offset alone */
    own = kg_real_multiply(own, plus(ahead->rest, kg_real_negate(a), slope[0]));
    own = plus(own, wander, kg_real_add(ahead->rest, a));
    filter[OFFSET_VARIANCE] = kg_real_add(filter[OFFSET_VARIANCE], kg_real_add(own, ahead->slipped));
    factor = kg_real_multiply(current, kg_real_multiply(a, factor));
    kg_filter_disturb(filter, 2, slope, factor);
}

/* The longer side plus 3/8 of the shorter: a step's length, to within 7 %. */
KG_INLINE uint64_t stride(kg_value east, kg_value north)
{
    uint64_t a = (uint64_t)(east < 0 ? -east : east), b = (uint64_t)(north < 0 ? -north : north);
    uint64_t shorter = a < b ? a : b;
    return a + b - shorter + (shorter >> 2) + (shorter >> 3);
}

static int step(uint64_t *cells, kg_value elapsed, kg_value east, kg_value north,
                kg_track_position *position)
{
    if (elapsed < 0 || !in_range(elapsed) || !in_range(east) || !in_range(north)) {
        return KG_ERROR_ARGUMENT;
    }
    cells[ELAPSED] += (uint64_t)elapsed;
    cells[RECKONED] += (uint64_t)east;
    cells[RECKONED + 1] += (uint64_t)north;
    cells[DISTANCE] += stride(east, north);
    return locate(cells, position);
}

/* Takes a GPS fix. Within 10 deviations it updates the filters. Otherwise it is refused, unless it
 * is the first fix or the third such in a row, which starts them afresh. */
static int fix(const kg_real *constants, uint64_t *cells, kg_value latitude, kg_value longitude,
               kg_value std, kg_track_position *position)
{
    if (clamped(latitude, DEGREES(90)) != latitude ||
        clamped(longitude, DEGREES(180)) != longitude || std < 0 || !in_range(std)) {
        return KG_ERROR_ARGUMENT;
    }
    kg_real variance = kg_real_of(std, 0);
    variance = std ? kg_real_multiply(variance, variance) : constants[GPS_VARIANCE];
    forecast ahead;
    kg_value apart[2]; /* east and north of the last fix */
    apart[0] = wrapped((kg_value)((uint64_t)longitude - cells[ANCHOR]));
    apart[1] = wrapped((kg_value)((uint64_t)latitude - cells[ANCHOR + 1]));
    int used = cells[FIXES] && within_gate(cells, apart, variance, &ahead);
    if (!used && cells[FIXES] - 1 < MOST_REFUSED) {
        cells[FIXES]++;
        return locate(cells, position) | KG_TRACK_REFUSED;
    }
    if (used && constants[DISTRUST]) {
        variance = kg_track_inflated_variance(constants[DISTRUST], variance, &ahead);
    }
    kg_real activity = KG_REAL_ONE;
    if (cells[FIXES] && constants[LIVELINESS]) {
        activity = kg_track_activity(constants, cells, apart, variance);
    }
    if (!used) {
        cells[LEARNT] = cells[LEARNT + 1] = 0;
        cells[LEARNT_VARIANCE] = constants[GAIN_VARIANCE];
    } else if (cells[OWN_GAIN_DISTANCE]) {
        kg_track_update_gain(cells, variance, &ahead);
    }
    for (uint32_t axis = 0; axis < 2; axis++) {
        static const kg_real offset[2] = {KG_REAL_ONE, 0};
        kg_real *filter = FILTER_OF(cells, axis);
        if (used) {
            filter[OFFSET_MEAN] = ahead.moved[axis]; /* The fix becomes the origin. */
            advance(constants, cells[ACTIVITY], filter, &ahead);
            kg_filter_observe(filter, 2, offset, 0, variance);
        } else {
            kg_filter_reset(filter, 2);
            filter[OFFSET_VARIANCE] = variance;
            filter[CURRENT_VARIANCE] = kg_real_multiply(constants[CURRENT], activity);
        }
    }
    cells[FIXES] = 1;
    cells[ACTIVITY] = activity;
    cells[ELAPSED] = cells[RECKONED] = cells[RECKONED + 1] = cells[DISTANCE] = 0;
    cells[ANCHOR] = (uint64_t)longitude;
    cells[ANCHOR + 1] = (uint64_t)latitude;
    set_scales(cells, latitude);
    set_coefficients(constants, cells);
    return locate(cells, position);
}

static int check(kg_reader *reader)
{
    uint32_t count = reader->end - KG_BODY;
    return count == PLAIN_CONSTANTS || count == CONSTANTS ? 0 : KG_ERROR_LAYOUT;
}

static int call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
                kg_values *out)
{
    kg_track_state *track = (kg_track_state *)(void *)state;
    const kg_value *given = in->values;
    kg_track_position position;
    int status = KG_ERROR_ARGUMENT;
    if (operation == OPERATION_RESET && in->count == 0) {
        kg_track_reset(track);
        return KG_OK;
    }
    if (operation == OPERATION_STEP && in->count == 3) {
        status = step(track->cells, given[0], given[1], given[2], &position);
    } else if (operation == OPERATION_FIX && in->count == 3) {
        status = kg_track_fix(model, track, given[0], given[1], given[2], &position);
    }
    if (status >= 0) {
        out->values[0] = position.latitude;
        out->values[1] = position.longitude;
        out->values[2] = position.std;
        out->count = 3;
    }
    return status;
}

const kg_engine kg_track_engine = {2, check, call, 0};

/* The first fix sets every other cell. */
void kg_track_reset(kg_track_state *state)
{
    state->cells[FIXES] = 0;
}

int kg_track_step(const kg_model *model, kg_track_state *state, kg_value elapsed, kg_value east,
                  kg_value north, kg_track_position *position)
{
    if (model->engine != &kg_track_engine) {
        return KG_ERROR_ENGINE;
    }
    return step(state->cells, elapsed, east, north, position);
}

int kg_track_fix(const kg_model *model, kg_track_state *state, kg_value latitude,
                 kg_value longitude, kg_value std, kg_track_position *position)
{
    if (model->engine != &kg_track_engine) {
        return KG_ERROR_ENGINE;
    }
    kg_reader reader;
    kg_real constants[CONSTANTS];
    kg_begin(&reader, model);
    for (uint32_t i = 0; i < CONSTANTS; i++) {
        constants[i] = KG_BODY + i < reader.end ? kg_real_at(&reader, KG_BODY + i) : 0;
    }
    if (reader.failed) {
        return KG_ERROR_READ;
    }
    return fix(constants, state->cells, latitude, longitude, std, position);
}
