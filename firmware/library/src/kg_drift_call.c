/* A sensor's drift correction (an offset and a gain, learnt from reference readings) as one serial
 * operation. In: the filter's state, a time, a regressor's mean and deviation, and perhaps a
 * reference. Out: the corrected pair, offset, gain, last reference's time, and any new state. */
#include "kg_drift.h"
#include "kg_engine.h"

enum { STATE = 8, TIME = STATE, MEAN, STD, REFERENCE }; /* The state travels as 8 values. */
enum { OUT_MEAN, OUT_STD, OUT_OFFSET, OUT_GAIN, OUT_SINCE, OUT_STATE };

KG_COLD int kg_drift_call(const kg_model *model, uint32_t operation, const kg_values *in,
                          kg_values *out)
{
    const kg_value *given = in->values;
    kg_value *found = out->values;
    kg_drift drift;
    kg_drift_terms terms;
    if (operation != KG_DRIFT_OPERATION || in->count - REFERENCE > 1 ||
        kg_field_outputs(model) != 1) {
        return KG_ERROR_ARGUMENT;
    }
    for (uint32_t i = 0; i < STATE; i++) {
        KG_OPAQUE(i);
        drift.words[2 * i] = (uint32_t)given[i];
        drift.words[2 * i + 1] = (uint32_t)((uint64_t)given[i] >> 32);
    }
    uint32_t time = (uint32_t)given[TIME], learns = in->count - REFERENCE;
    found[OUT_MEAN] = given[MEAN];
    found[OUT_STD] = given[STD];
    if (kg_drift_correct(model, &drift, time, found + OUT_MEAN, found + OUT_STD) ||
        kg_drift_report(model, &drift, &terms) ||
        (learns && kg_drift_learn(model, &drift, time, given[MEAN], given[STD], given[REFERENCE]))) {
        return KG_ERROR_READ;
    }
    found[OUT_OFFSET] = terms.offset;
    found[OUT_GAIN] = terms.gain;
    found[OUT_SINCE] = terms.since;
    for (uint32_t i = 0; i < STATE; i++) {
        KG_OPAQUE(i);
        found[OUT_STATE + i] = (kg_value)((uint64_t)drift.words[2 * i + 1] << 32 | drift.words[2 * i]);
    }
    out->count = OUT_STATE + STATE * learns;
    return KG_OK;
}

/* Private to kg_node.c, which may not name a function that lies in an overlay. */
int (*const kg_drift_entry)(const kg_model *, uint32_t, const kg_values *,
                            kg_values *) = kg_drift_call;
