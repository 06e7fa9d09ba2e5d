/* The model "compass" (reckoning), written by kriglet. Export again instead of editing. */
#include "compass_model.h"

int compass_open(kg_model *model)
{
    static const kg_source source = {compass_blob, 0, 0, COMPASS_BLOB_WORDS};
    return kg_open(model, &source, &kg_reckon_engine);
}

void compass_reset(compass_state *state)
{
    kg_reckon_reset(state->words);
}

int compass_reckon(const kg_model *model, compass_state *state, const compass_sample *sample,
    compass_step *step)
{
    return kg_reckon(model, state->words, sizeof state->words / sizeof *state->words, sample, step);
}

/* The bytes of model.blob, as little-endian words. */
const uint32_t compass_blob[COMPASS_BLOB_WORDS] KG_FLASH = {
    0x4c47524b, 0x000a0002, 0x0000001d, 0xff1aed44, 0x2099d46f, 0x00000005, 0x63fdbdf0, 0x9c0a44ef,
    0x67b95ee6, 0x6401fff1, 0xa5fae5f0, 0x50055aef, 0x418949e9, 0x7fdfa9e8, 0x43374fe9, 0x418842ec,
    0x81f7a0eb, 0x4441daec, 0x55e0dfe7, 0xa3f4b0e5, 0x7e0e2ee9, 0x79c29ae9, 0xbebfbae8, 0xa71796e7,
    0x4241f7e8, 0x7ba375e9, 0xc00000b1, 0x4c4b4001, 0xc3c0f789,
};
