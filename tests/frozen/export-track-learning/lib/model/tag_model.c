/* The model "tag" (track), written by kriglet. Export again instead of editing. */
#include "tag_model.h"

int tag_open(kg_model *model)
{
    static const kg_source source = {tag_blob, 0, 0, TAG_BLOB_WORDS};
    return kg_open(model, &source, &kg_track_engine);
}

void tag_reset(tag_state *state)
{
    kg_track_reset(state);
}

int tag_step(const kg_model *model, tag_state *state, kg_value elapsed, kg_value east,
    kg_value north, tag_position *position)
{
    return kg_track_step(model, state, elapsed, east, north, position);
}

int tag_fix(const kg_model *model, tag_state *state, kg_value latitude,
    kg_value longitude, kg_value std, tag_position *position)
{
    return kg_track_fix(model, state, latitude, longitude, std, position);
}

/* The bytes of model.blob, as little-endian words. */
const uint32_t tag_blob[TAG_BLOB_WORDS] KG_FLASH = {
    0x4c47524b, 0x00020002, 0x00000013, 0xe2f968e3, 0x82972855, 0x48fec5ea, 0x52cc16e6, 0x4b0416cb,
    0x681d9c17, 0x5dec5018, 0x674a3118, 0x5ffad7e5, 0x504a5907, 0x569726fe, 0x00000000, 0x5d47afeb,
    0x472577ea, 0x00000000, 0x0685993a,
};
