/* Private to the runtime: the inputs of the regression that forecasts a sensor. The features are
 * mostly running means (LAST to SLOW) of its own and its neighbours' residuals from their usual
 * readings, and standard scores (Z). Gates, from 0 to 1, blend sets of weights. */
#ifndef KG_POOLED_FEATURES_H
#define KG_POOLED_FEATURES_H

#include "kg_pooled.h"

enum { CORRELATED, LEADING, GROUPS }; /* groups of neighbours: those that move with it, or before */
enum { GROUP_Z = 3, PRESENT, GROUP_REALS }; /* after three means; PRESENT: the share reporting */
enum { /* The features, in the order of their weights. */
    LAST, QUICK, MEDIUM, SLOW, Z_SCORE, BASELINE_Z, CONSTANT, LEVEL_OFFSET, DAILY_TARGET, DAILY_LAST,
    CORRELATED_MEANS, LEADING_CHANGE = CORRELATED_MEANS + 3, LEADING_LAST, LEADING_Z, Z_CHANGE
};

typedef struct {
    kg_pooled *pooled;
    uint32_t newest; /* the last accepted step of the sensor or a neighbour, plus 1 */
    kg_real familiarity; /* of the level: 1 if it is like those of training */
    kg_real baseline, group[GROUPS][GROUP_REALS]; /* baseline: the usual reading at its level */
    kg_real feature[KG_POOLED_FEATURES], gate[KG_POOLED_MAX_GATES];
} covariates;

/* Fills `now` for a sensor at the time in pooled->network, and leaves it loaded in `pooled`. */
void kg_pooled_covariates(covariates *now, kg_pooled *pooled, const uint64_t *state, uint32_t sensor,
                        kg_real profile);

KG_INLINE kg_real unit_interval(kg_real x)
{
    return kg_pooled_min(kg_pooled_max(x, 0), KG_REAL_ONE);
}

#endif
