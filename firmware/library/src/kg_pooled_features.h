/* Private to the runtime: the inputs of the regression that forecasts a sensor. The features are
 * mostly its own and its neighbours' recent residuals; gates, from 0 to 1, blend sets of
 * weights. */
#ifndef KG_POOLED_FEATURES_H
#define KG_POOLED_FEATURES_H

#include "kg_pooled.h"

enum { CORRELATED, LEADING, GROUPS };
enum { GROUP_Z = 3, PRESENT, GROUP_REALS }; /* A group's statistics, after three means. */
enum {
    LAST, QUICK, MEDIUM, SLOW, Z_SCORE, BASELINE_Z, CONSTANT, LEVEL_OFFSET, DAILY_TARGET, DAILY_LAST,
    CORRELATED_MEANS, LEADING_CHANGE = CORRELATED_MEANS + 3, LEADING_LAST, LEADING_Z, Z_CHANGE
};

typedef struct {
    kg_pooled *pooled;
    uint32_t newest; /* the last accepted step of the sensor or a neighbour, plus 1 */
    kg_real familiarity; /* of the level: 1 if it is like those of training */
    kg_real baseline, group[GROUPS][GROUP_REALS];
    kg_real feature[KG_POOLED_FEATURES], gate[KG_POOLED_MAX_GATES];
} covariates;

/* Of a served sensor at the located step. Leaves that sensor loaded in `pooled`. */
void kg_pooled_covariates(covariates *now, kg_pooled *pooled, const uint64_t *state, uint32_t sensor,
                        kg_real profile);

KG_INLINE kg_real unit_interval(kg_real x)
{
    return kg_pooled_min(kg_pooled_max(x, 0), KG_REAL_ONE);
}

#endif
