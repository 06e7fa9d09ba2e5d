/* Private to the runtime: the inputs of one forecasting regression, pooled over all sensors. A
 * sensor's profile is its usual reading at a time of the week; its level is a slow factor or offset
 * on that; and residuals are from the baseline, the two together. A Z is a reading's standard score
 * about the sensor's typical one. Gates, from 0 to 1, blend sets of weights. */
#ifndef KG_POOLED_FEATURES_H
#define KG_POOLED_FEATURES_H

#include "kg_pooled.h"

enum { CORRELATED, LEADING, GROUPS }; /* groups of neighbours: those that move with it, or before */
enum { GROUP_Z = 3, PRESENT, GROUP_REALS }; /* after LAST, QUICK, MEDIUM; the share reporting */
enum { /* The features, in the order of their weights. */
    LAST, QUICK, MEDIUM, SLOW, /* the residual's running means, over 0, 1.2, 4 and 10 or more steps */
    Z_SCORE, BASELINE_Z, CONSTANT, /* the Z of the last reading, and of the baseline; and 1 */
    LEVEL_OFFSET, DAILY_TARGET, DAILY_LAST, /* the level; usual residuals at the two times of day */
    CORRELATED_MEANS, /* the correlated neighbours' first three means, less the sensor's own */
    LEADING_CHANGE = CORRELATED_MEANS + 3, LEADING_LAST, LEADING_Z, /* the leading neighbours' */
    Z_CHANGE /* of the sensor's own Z */
};

typedef struct {
    kg_pooled *pooled;
    uint32_t newest; /* 1 + the last step with a believed reading, its own or a neighbour's */
    kg_real familiarity; /* of the level: 1 if it is like those of training */
    kg_real baseline, group[GROUPS][GROUP_REALS]; /* group: the neighbours' weighted means */
    kg_real feature[KG_POOLED_FEATURES], gate[KG_POOLED_MAX_GATES];
} covariates;

/* Fills `now` for a sensor at the time in pooled->network. `pooled` then has its statistics. */
void kg_pooled_covariates(covariates *now, kg_pooled *pooled, const uint64_t *state, uint32_t sensor,
                        kg_real profile);

KG_INLINE kg_real unit_interval(kg_real x)
{
    return kg_pooled_min(kg_pooled_max(x, 0), KG_REAL_ONE);
}

#endif
