/* Opens a model's blob: checks its header, length and CRC-32, and passes calls to its engine (the
 * code for one kind of model). docs/internals/blob.md gives the format byte by byte. */
#include "kg_engine.h"

#define MAX_WORDS (1u << KG_END_BITS) /* 16 MB, so that a sum of a few offsets cannot wrap. */

/* The reflected CRC-32 of zlib, a bit at a time, with no table. */
uint32_t kg_crc32(uint32_t crc, uint32_t data, uint32_t bits)
{
    for (crc = ~crc; bits; bits--, data >>= 1) {
        crc = crc >> 1 ^ (0xEDB88320u & (0u - ((crc ^ data) & 1u)));
    }
    return ~crc;
}

/* Checks the container, then the engine's words. Gives the extent (see kg_engine.h) or an error. */
KG_INLINE int inspect(kg_reader *reader, const kg_engine *engine)
{
    uint32_t format = kg_word(reader, KG_AT_FORMAT), end = kg_word(reader, KG_AT_LENGTH) - 1;
    if ((format & 0xFFFFu) - 1 >= KG_BLOB_VERSION) {
        return KG_ERROR_VERSION;
    }
    if (format >> 16 != engine->number) {
        return KG_ERROR_ENGINE;
    }
    if (end < KG_BODY || end >= reader->end || end >= MAX_WORDS) {
        return KG_ERROR_SIZE;
    }
    uint32_t crc = 0;
    for (uint32_t i = 0; i < end; i++) {
        crc = kg_crc32(crc, kg_word(reader, i), 32);
    }
    if (crc != kg_word(reader, end)) {
        return KG_ERROR_CHECKSUM;
    }
    reader->end = end;
    reader->mapped = reader->mapped ? end : 0;
    return engine->check(reader);
}

KG_COLD int kg_open(kg_model *model, const kg_source *source, const kg_engine *engine)
{
    kg_reader reader = {source, source->count, source->words ? source->count : 0, 0};
    model->engine = 0;
    if (source->count <= KG_BODY) {
        return KG_ERROR_SIZE;
    }
    if (kg_word(&reader, KG_AT_MAGIC) != KG_MAGIC) {
        return KG_ERROR_MAGIC;
    }
    int extent = inspect(&reader, engine);
    KG_OPAQUE(extent); /* or the next line is compiled for each error */
    extent = kg_end(&reader, extent);
    if (extent < 0) {
        return extent;
    }
    /* Member by member, because a structure assignment may call memcpy. */
    model->source.words = source->words;
    model->source.read = source->read;
    model->source.context = source->context;
    model->source.count = (uint32_t)extent << KG_END_BITS | reader.end;
    model->engine = engine;
    return KG_OK;
}

uint64_t kg_model_id(const kg_model *model)
{
    kg_reader reader;
    if (!model->engine) {
        return 0;
    }
    kg_begin(&reader, model);
    uint64_t id = kg_long(&reader, KG_AT_ID);
    return reader.failed ? 0 : id;
}

uint32_t kg_model_engine(const kg_model *model)
{
    return model->engine ? model->engine->number : 0;
}

uint32_t kg_model_bytes(const kg_model *model)
{
    return model->engine ? 4 * (kg_model_end(model) + 1) : 0;
}

int kg_call(const kg_model *model, kg_state *state, uint32_t operation, const kg_values *in,
            kg_values *out)
{
    out->count = 0;
    if (!model->engine) {
        return KG_ERROR_ENGINE;
    }
    if (in->count > KG_MAX_VALUES) {
        return KG_ERROR_ARGUMENT;
    }
    int status = model->engine->call(model, state, operation, in, out);
    if (status < 0) {
        out->count = 0;
    }
    return status;
}
