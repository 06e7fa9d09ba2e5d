/* Adapts a position filter to its GPS fixes: a Kalman filter for errors in the dead reckoning's
 * scale (gain) and heading (turn), a larger variance for an outlying fix, and more process noise
 * after unreckoned movement. codegen/track/learning.py has the formulas, and gets the same bits. */
#include "kg_track_layout.h"

#define STILL KG_REAL(1 << 29, -26) /* 8 variances of a fix: a smaller squared move is noise */
#define SUSPECT KG_REAL(1 << 29, -26) /* 8 variances: a larger squared miss is an outlier */

KG_NOINLINE kg_real dot(kg_real a, kg_real b, kg_real c, kg_real d) /* a b + c d */
{
    return plus(kg_real_multiply(a, b), c, d);
}

/* One axis of gain * steps + turn * steps turned right. */
KG_NOINLINE kg_real rotated(const kg_real *gain_and_turn, const kg_real *steps, uint32_t axis)
{
    kg_real across = axis ? kg_real_negate(steps[0]) : steps[1];
    return dot(gain_and_turn[0], steps[axis], gain_and_turn[1], across);
}

/* Adds the learnt gain and turn, and their variance, to a forecast. They fade with distance. */
void kg_track_predict_gain(const uint64_t *cells, forecast *ahead)
{
    const kg_real *steps = ahead->steps;
    kg_real distance = kg_real_of((kg_value)cells[DISTANCE], 0);
    kg_real forgotten = kg_real_divide(distance, kg_real_add(distance, cells[OWN_GAIN_DISTANCE]));
    kg_real gap = kg_real_subtract(cells[OWN_GAIN_VARIANCE], cells[LEARNT_VARIANCE]);
    ahead->kept = plus(KG_REAL_ONE, kg_real_negate(KG_REAL_HALF), forgotten);
    ahead->gain_variance = plus(cells[LEARNT_VARIANCE], gap, forgotten);
    ahead->slipped = kg_real_multiply(cells[OWN_SLIP], distance);
    ahead->own_variance = kg_real_add(ahead->variance, ahead->slipped);
    kg_real square = dot(steps[0], steps[0], steps[1], steps[1]);
    kg_real variance = plus(ahead->own_variance, square, ahead->gain_variance);
    ahead->variance = kg_real_add(variance, cells[OWN_SHARED_VARIANCE]);
    for (uint32_t axis = 0; axis < 2; axis++) {
        kg_real length = kg_real_multiply(ahead->kept, rotated(cells + LEARNT, steps, axis));
        ahead->moved[axis] = plus(ahead->moved[axis], length, cells[SCALE + axis]);
    }
}

kg_real kg_track_inflated_variance(kg_real distrust, kg_real variance, const forecast *ahead)
{
    const kg_real *miss = ahead->moved;
    kg_real excess = dot(miss[0], miss[0], miss[1], miss[1]);
    excess = plus(excess, kg_real_negate(SUSPECT), kg_real_add(ahead->variance, variance));
    return kg_real_positive(excess) ? plus(variance, distrust, excess) : variance;
}

/* The Kalman update of gain and turn by the miss (forecast - fix) along and across the steps. */
void kg_track_update_gain(uint64_t *cells, kg_real variance, forecast *ahead)
{
    const kg_real *steps = ahead->steps;
    kg_real *miss = ahead->moved, total = kg_real_add(ahead->own_variance, variance);
    kg_real whole = plus(total, dot(steps[0], steps[0], steps[1], steps[1]), ahead->gain_variance);
    kg_real weight = kg_real_negate(kg_real_divide(ahead->gain_variance, whole));
    kg_real along = dot(steps[0], miss[0], steps[1], miss[1]);
    kg_real across = dot(steps[1], miss[0], kg_real_negate(steps[0]), miss[1]);
    kg_real remains = kg_real_divide(total, whole);
    cells[LEARNT] = dot(ahead->kept, cells[LEARNT], weight, along);
    cells[LEARNT + 1] = dot(ahead->kept, cells[LEARNT + 1], weight, across);
    cells[LEARNT_VARIANCE] = kg_real_multiply(ahead->gain_variance, remains);
    miss[0] = kg_real_multiply(miss[0], remains);
    miss[1] = kg_real_multiply(miss[1], remains);
}

/* The factor on the process noise: 1 + LIVELINESS (unreckoned speed)^2, up to a limit. */
kg_real kg_track_activity(const kg_real *constants, const uint64_t *cells, const kg_value *apart,
                          kg_real variance)
{
    kg_real steps[2], elapsed = kg_real_of((kg_value)cells[ELAPSED], 0);
    kg_real square = kg_real_multiply(kg_real_negate(STILL), variance);
    steps[0] = kg_real_of((kg_value)cells[RECKONED], 0);
    steps[1] = kg_real_of((kg_value)cells[RECKONED + 1], 0);
    for (uint32_t axis = 0; axis < 2; axis++) {
        kg_real move = kg_real_divide(kg_real_of(apart[axis], 0), cells[SCALE + axis]);
        move = kg_real_subtract(move, rotated(constants + GAIN, steps, axis));
        square = plus(square, move, move);
    }
    kg_real extra = kg_real_multiply(constants[LIVELINESS], kg_real_positive(square) ? square : 0);
    extra = kg_real_divide(extra, kg_real_multiply(elapsed, elapsed));
    kg_real most = constants[MOST_EXTRA_ACTIVITY];
    return kg_real_add(KG_REAL_ONE, kg_real_less(most, extra) ? most : extra);
}
