/* Private to the runtime: a Kalman filter in integers, shared by the track, counts and spacetime
 * engines. codegen/filter/core.py computes the same bits; docs/internals/blob.md gives the method.
 *
 * The covariance is kept as U D U', with U unit upper triangular and D diagonal. No routine
 * subtracts from D, so a variance cannot turn negative however long the filter runs.
 *
 * The caller keeps the state: KG_FILTER_CELLS(size) numbers. The first `size` are the mean, which
 * the caller may read and write. All zeros is a mean of 0, known exactly. `size` is from 1 to
 * KG_FILTER_MAX_SIZE and an `index` is below it: an engine's check sees to that. Nothing else can
 * make a call unsafe. A variance that is not positive counts as 0. Zeros in a vector or a matrix
 * cost little. */
#ifndef KG_FILTER_H
#define KG_FILTER_H

#include "kg_filter_real.h"

#define KG_FILTER_MAX_SIZE 8u
#define KG_FILTER_CELLS(size) ((size) * ((size) + 3) / 2)

/* A mean of 0, known exactly. Follow with kg_filter_decay or kg_filter_disturb to set a prior. */
void kg_filter_reset(kg_real *filter, uint32_t size);

/* x[index] = factor * x[index] + noise of `variance`. Once for each index, this is a step with a
 * diagonal transition. A factor of 0 starts that component afresh. */
void kg_filter_decay(kg_real *filter, uint32_t size, uint32_t index, kg_real factor,
                     kg_real variance);

/* x = x + direction * noise of `variance`. Any process noise is a sum of these. */
void kg_filter_disturb(kg_real *filter, uint32_t size, const kg_real *direction, kg_real variance);

/* Conditions on value = loading . x + noise of `variance`, unless that is known exactly. */
void kg_filter_observe(kg_real *filter, uint32_t size, const kg_real *loading, kg_real value,
                       kg_real variance);

/* The mean and the variance of loading . x. kg_real_sqrt gives the deviation. */
kg_real kg_filter_mean(const kg_real *filter, uint32_t size, const kg_real *loading);
kg_real kg_filter_variance(const kg_real *filter, uint32_t size, const kg_real *loading);

#endif
