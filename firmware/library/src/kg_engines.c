/* Opens a model of any kind by trying each engine (the code for one kind). This is a file of its
 * own, so that a sketch that names its engine links no other. */
#include "kg_counts.h"
#include "kg_field.h"
#include "kg_reckon.h"
#include "kg_spacetime.h"
#include "kg_switch.h"
#include "kg_track.h"

static const kg_engine *const engines[] = {
    &kg_field_engine, &kg_track_engine, &kg_counts_engine, &kg_spacetime_engine, &kg_switch_engine,
    &kg_reckon_engine, &kg_layered_engine,
};

int kg_open_any(kg_model *model, const kg_source *source)
{
    int status = KG_ERROR_ENGINE;
    for (uint32_t i = 0; i < sizeof engines / sizeof *engines && status == KG_ERROR_ENGINE; i++) {
        status = kg_open(model, source, engines[i]);
    }
    return status;
}
