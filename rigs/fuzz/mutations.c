/* Damage that a checksum does not reveal. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "kg_engine.h"

static uint32_t odd_word(uint32_t length)
{
    uint32_t near = fuzz_below(5) - 2;
    switch (fuzz_below(6)) {
    case 0:
        return near;
    case 1:
        return (1u << fuzz_below(32)) + near;
    case 2:
        return 0u - (1u << fuzz_below(32)) + near;
    case 3:
        return length - fuzz_below(16);
    case 4:
        return fuzz_below(fuzz_one_in(2) ? 70 : length);
    default:
        return fuzz_below(0);
    }
}

/* Returns the new length. Counts and offsets gather at the front, so it aims there more often. */
static uint32_t damage(uint32_t *words, uint32_t length)
{
    uint32_t body = length - KG_BODY, reach = fuzz_one_in(3) ? body : 4u << fuzz_below(8);
    uint32_t at = KG_BODY + fuzz_below(reach < body ? reach : body);
    uint32_t shift = fuzz_below(32), mask = (2u << fuzz_below(16)) - 1;
    at = fuzz_one_in(4) ? length - 1 - (at - KG_BODY) : at;
    switch (fuzz_below(16)) {
    case 0: /* Cut short. */
        return at + 1;
    case 1: /* Insert. */
        memmove(words + at + 1, words + at, 4 * (length - at));
        return length + 1;
    case 2: /* Delete. */
        memmove(words + at, words + at + 1, 4 * (length - at - 1));
        return body > 1 ? length - 1 : length;
    case 3: /* Another engine's number. */
        words[KG_AT_FORMAT] = fuzz_one_in(2) ? 1 | fuzz_below(16) << 16 : words[KG_AT_FORMAT];
        break;
    case 4: /* A run of one extreme. */
        for (uint32_t left = fuzz_below(32), word = odd_word(length); left-- && at < length;) {
            words[at++] = word;
        }
        break;
    case 5:
        words[at] = words[fuzz_below(length)];
        break;
    case 6:
    case 7:
        words[at] ^= 1u << shift;
        break;
    case 8:
    case 9:
        words[at] += (fuzz_below(9) - 4) << (fuzz_one_in(2) ? 0 : shift);
        break;
    case 10:
    case 11:
        words[at] = (words[at] & ~(mask << shift)) | (odd_word(length) & mask) << shift;
        break;
    default:
        words[at] = odd_word(length);
    }
    return length;
}

/* By table, and so independent of kg_crc32. */
static uint32_t checksum(const uint32_t *words, uint32_t count)
{
    static uint32_t table[256];
    for (uint32_t i = table[255] ? 256 : 0; i < 256; i++) {
        table[i] = i;
        for (int bit = 0; bit < 8; bit++) {
            table[i] = table[i] >> 1 ^ (table[i] & 1 ? 0xEDB88320u : 0);
        }
    }
    uint32_t crc = 0xFFFFFFFFu;
    while (count--) {
        crc ^= *words++;
        for (int byte = 0; byte < 4; byte++) {
            crc = crc >> 8 ^ table[crc & 0xFFu];
        }
    }
    return ~crc;
}

fuzz_blob fuzz_mutant(const fuzz_blob *parent)
{
    uint32_t length = parent->count, *words = malloc(4 * (length + FUZZ_MOST_ADDED_WORDS));
    memcpy(words, parent->words, 4 * length);
    for (uint32_t edits = fuzz_one_in(2) ? 1 : 1 + fuzz_below(6); edits; edits--) {
        length = damage(words, length);
    }
    words[KG_AT_LENGTH] = fuzz_one_in(64) ? odd_word(length) : length;
    if (fuzz_one_in(256)) {
        words[fuzz_below(KG_BODY)] = odd_word(length);
    }
    uint32_t sealed = words[KG_AT_LENGTH] - 1 < length ? words[KG_AT_LENGTH] : length;
    words[sealed - 1] = checksum(words, sealed - 1);
    fuzz_blob mutant = {realloc(words, 4 * length), length};
    return mutant;
}

void fuzz_change(const fuzz_blob *blob)
{
    uint32_t *words = calloc(blob->count + 1, 4);
    memcpy(words, blob->words, 4 * blob->count);
    damage(words, blob->count);
    words[KG_AT_MAGIC] ^= (uint32_t)fuzz_one_in(64);
    memcpy(blob->words, words, 4 * blob->count);
    free(words);
}

void fuzz_scramble(uint32_t *words, uint32_t count)
{
    for (uint32_t left = count ? 1 + fuzz_below(8) : 0; left; left--) {
        uint32_t *word = words + fuzz_below(count);
        *word = fuzz_one_in(2) ? *word ^ 1u << fuzz_below(32) : odd_word(count);
    }
}

static kg_value odd_value(kg_value real)
{
    uint64_t power = (uint64_t)1 << fuzz_below(64), near = (uint64_t)fuzz_below(5) - 2;
    switch (fuzz_below(6)) {
    case 0:
        return (kg_value)near;
    case 1:
        return (kg_value)(power + near);
    case 2:
        return (kg_value)(near - power);
    case 3:
        return (kg_value)(((uint64_t)1 << 63) + near);
    case 4:
        return (kg_value)((uint64_t)real + (fuzz_one_in(2) ? power : 0 - power));
    default:
        return (kg_value)((uint64_t)real + fuzz_below(65) - 32);
    }
}

fuzz_call fuzz_next_call(const fuzz_seed *seed, uint32_t *index)
{
    *index = fuzz_one_in(12) ? fuzz_below(seed->call_count) : *index % seed->call_count;
    fuzz_call call = seed->calls[(*index)++];
    if (fuzz_one_in(24)) {
        call.operation = fuzz_below(fuzz_one_in(8) ? 256 : 10);
    }
    if (fuzz_one_in(24)) {
        call.in.count = fuzz_below(fuzz_one_in(2) ? call.in.count + 3 : KG_MAX_VALUES + 1);
        call.in.count = call.in.count < KG_MAX_VALUES ? call.in.count : KG_MAX_VALUES;
    }
    for (uint32_t i = 0, odds = fuzz_one_in(3) ? 2 : 32; i < call.in.count; i++) {
        call.in.values[i] = fuzz_one_in(odds) ? odd_value(call.in.values[i]) : call.in.values[i];
    }
    return call;
}
