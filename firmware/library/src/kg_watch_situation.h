/* Private to the runtime: the inputs of the regression that forecasts a sensor. The features are
 * mostly its own and its neighbours' recent residuals; gates, from 0 to 1, blend sets of
 * weights. */
#ifndef KG_WATCH_SITUATION_H
#define KG_WATCH_SITUATION_H

#include "kg_watch.h"

enum { CORRELATED, LEADING, GROUPS };
enum { GROUP_Z = 3, PRESENT, GROUP_REALS }; /* A group's statistics, after three means. */
enum {
    LAST, QUICK, MEDIUM, SLOW, Z_SCORE, BASELINE_Z, CONSTANT, LEVEL_OFFSET, DAILY_TARGET, DAILY_LAST,
    CORRELATED_MEANS, LEADING_CHANGE = CORRELATED_MEANS + 3, LEADING_LAST, LEADING_Z, Z_CHANGE
};

typedef struct {
    kg_watch *watch;
    uint32_t newest; /* the last accepted step of the sensor or a neighbour, plus 1 */
    kg_real familiarity; /* of the level: 1 if it is like those of training */
    kg_real baseline, group[GROUPS][GROUP_REALS];
    kg_real feature[KG_WATCH_FEATURES], gate[KG_WATCH_MAX_GATES];
} situation;

/* Of a served sensor at the located step. Leaves that sensor loaded in `watch`. */
void kg_watch_situation(situation *now, kg_watch *watch, const uint64_t *state, uint32_t sensor,
                        kg_real usual);

KG_INLINE kg_real unit_interval(kg_real x)
{
    return kg_watch_min(kg_watch_max(x, 0), KG_REAL_ONE);
}

#endif
