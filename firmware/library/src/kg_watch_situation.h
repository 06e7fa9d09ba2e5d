/* Private to the runtime: what a forecast is made from. */
#ifndef KG_WATCH_SITUATION_H
#define KG_WATCH_SITUATION_H

#include "kg_watch.h"

enum { LIKE, LEADERS, GROUPS };
enum { STOOD = 3, PRESENT, GROUP_REALS }; /* A group's figures, after its three means. */
enum {
    MEANS,
    STANDING = MEANS + 4,
    EXPECTED,
    CONSTANT,
    PULL,
    SHAPE_THEN,
    SHAPE_NOW,
    LIKE_MEANS,
    LEADERS_CHANGE = LIKE_MEANS + 3,
    LEADERS_LAST,
    LEADERS_STANDING,
    CHANGE
};

typedef struct {
    kg_watch *watch;
    uint32_t newest; /* the last believed step of the sensor or a neighbour, plus 1 */
    kg_real familiarity; /* of the level: 1 if it is like those of training */
    kg_real base, group[GROUPS][GROUP_REALS];
    kg_real feature[KG_WATCH_FEATURES], gate[KG_WATCH_MOST_GATES];
} situation;

/* Of a served sensor at the located step. Leaves that sensor's own in the watch. */
void kg_watch_situation(situation *now, kg_watch *watch, const uint64_t *state, uint32_t sensor,
                        kg_real usual);

KG_INLINE kg_real unit_interval(kg_real x)
{
    return kg_watch_least(kg_watch_most(x, 0), KG_REAL_ONE);
}

#endif
