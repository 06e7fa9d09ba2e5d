/* Bounds-checked reads of a model's words, from memory or through a callback. After a failure,
 * every read gives 0 and the call ends in KG_ERROR_READ. */
#include "kg_engine.h"

KG_COLD void kg_begin(kg_reader *reader, const kg_model *model)
{
    const uint32_t *words = model->source.words;
    reader->source = &model->source;
    reader->end = kg_model_end(model);
    /* Mapped flash cannot report a failure, but a chip that has stopped answering shows here. */
    reader->failed = words && kg_load(words + KG_AT_MAGIC) != KG_MAGIC;
    reader->mapped = words && !reader->failed ? reader->end : 0;
}

KG_COLD KG_NOINLINE uint32_t fetch(kg_reader *reader, uint32_t index)
{
    const kg_source *source = reader->source;
    if (index < reader->end && !reader->failed) {
        uint32_t word = source->read(source->context, index);
        /* All ones is also a word. It is accepted if the source works, and then says it again. */
        if (word != KG_NO_WORD || (source->read(source->context, KG_AT_MAGIC) == KG_MAGIC &&
                                   source->read(source->context, index) == word)) {
            return word;
        }
    }
    kg_require(reader, 0);
    return 0;
}

KG_SHARED uint32_t kg_word(kg_reader *reader, uint32_t index)
{
    return index < reader->mapped ? kg_load(reader->source->words + index) : fetch(reader, index);
}

uint64_t kg_long(kg_reader *reader, uint32_t index)
{
    uint32_t low = kg_word(reader, index);
    return (uint64_t)kg_word(reader, index + 1) << 32 | low;
}

KG_COLD const uint32_t *kg_words(kg_reader *reader, uint32_t index, uint32_t count, uint32_t *copy)
{
    if (index < reader->mapped && count <= reader->mapped - index) {
        return reader->source->words + index;
    }
    while (count--) {
        copy[count] = kg_word(reader, index + count);
    }
    return copy;
}

uint32_t kg_bounded(kg_reader *reader, uint32_t index, uint32_t least, uint32_t most)
{
    uint32_t word = kg_word(reader, index);
    return kg_require(reader, word - least <= most - least) ? word : least;
}

int32_t kg_decimals_at(const kg_model *model, uint32_t index)
{
    kg_reader reader;
    kg_begin(&reader, model);
    int32_t decimals = (int32_t)kg_word(&reader, index);
    return reader.failed ? KG_UNREAD : decimals;
}
