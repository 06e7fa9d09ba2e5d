/* The bytes of RAM that an open model needs between calls. It tells the kinds of model (engines) by
 * their numbers, so that it links none of them. */
#include "kg_engine.h"
#include "kg_reckon.h"
#include "kg_switch.h"
#include "kg_track.h"

enum { FIELD = 1, TRACK = 2, COUNTS = 3, SPACETIME = 4, SWITCH = 5, LAYERED = 6, RECKON = 10 };

uint32_t kg_state_bytes(const kg_model *model)
{
    uint32_t engine = kg_model_engine(model);
    if (!engine || engine == FIELD || engine == LAYERED) {
        return 0;
    }
    if (engine == COUNTS || engine == SPACETIME) {
        return 8 * kg_extent(model); /* The extent, noted at kg_open, is here 64-bit words. */
    }
    KG_OPAQUE(engine); /* or GCC makes a table of narrow numbers */
    if (engine == RECKON) {
        return 4 * KG_RECKON_STATE_WORDS(kg_extent(model));
    }
    if (engine == TRACK) {
        return sizeof(kg_track_state);
    }
    return engine == SWITCH ? sizeof(kg_switch) : sizeof(kg_state);
}
