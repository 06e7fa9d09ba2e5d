/* The model "model" (converted), written by kriglet. Export again instead of editing. */
#include "model_model.h"

int model_open(kg_model *model)
{
    static const kg_source source = {model_blob, 0, 0, MODEL_BLOB_WORDS};
    return kg_open(model, &source, &kg_layered_engine);
}

int model_predict(const kg_model *model, const model_query *query, model_result *result)
{
    const kg_value inputs[] = {query->x};
    return kg_field_predict(model, inputs, &result->mean, &result->std);
}

int model_predict_mean(const kg_model *model, const model_query *query, model_result *result)
{
    const kg_value inputs[] = {query->x};
    return kg_field_predict(model, inputs, &result->mean, 0);
}

int model_interval(const kg_model *model, const model_result *result, kg_value *low, kg_value *high)
{
    return kg_field_interval(model, result->mean, result->std, low, high);
}

/* The bytes of model.blob, as little-endian words. */
const uint32_t model_blob[MODEL_BLOB_WORDS] KG_FLASH = {
    0x4c47524b, 0x00060002, 0x00000037, 0xbce32268, 0x44c4065e, 0x00000101, 0x0000000c, 0xfe363c80,
    0xffffffff, 0x2756cd00, 0x1a07b4f3, 0x00000000, 0x00000000, 0x00000008, 0x0007f800, 0x00000000,
    0x00000007, 0x00000000, 0xff132aec, 0x00dce808, 0x014500e4, 0x013e4fc1, 0x014d26a4, 0x0000001f,
    0x00000000, 0x00000001, 0x00000004, 0x000000bf, 0x00000146, 0xfc5dccf0, 0xffffffff, 0xff132aec,
    0x00dce808, 0xfe68c0ce, 0xffffffff, 0xfff94ede, 0x000825c0, 0x00000040, 0x00000000, 0x00000000,
    0xba6db096, 0x5f504244, 0x80000000, 0xecef5362, 0xf9d9f80c, 0x80000000, 0x69ea6c63, 0x0087534c,
    0x80000000, 0x08b647b5, 0xfff31539, 0x80000000, 0xeae306f7, 0x00014985, 0xff41b6b0,
};
