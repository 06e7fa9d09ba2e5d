/* codegen/regressor/drift.py computes the same bits, and trainer/surfaces/drift.py the same in
 * floats. It runs once a reading, so it is written for size. */
#include "kg_drift.h"

#include "kg_field_layout.h"
#include "kg_filter.h"

/* A dated model has this block before its intervals' table, or else before its tree. */
enum { AT_MARK, AT_EPOCH, AT_RATE, AT_ERROR, AT_CENTRE, AT_SPREAD, BLOCK_WORDS = 16 };
#define MARK 0x54465244u /* "DRFT" */
#define INTERVAL_WORDS 49u

/* The tag is the model's id but for its low bits, which are 0 until the first reference. */
#define SUSPECTS 3u
#define SETTLED 4u
#define HISTORY 7u

#define POWER_OF_2(exponent) KG_REAL(1 << 29, (exponent) - 29)
#define START POWER_OF_2(-4)
#define UNDATED_RATE 0x400000D0u /* 2^-26, as a word */
#define SUSPECT_INVERSE POWER_OF_2(-2)
#define AGREEING KG_REAL(9 << 26, -28) /* 9 / 4 */

enum { OFFSET, GAIN, OFFSET_VARIANCE, COUPLING, GAIN_VARIANCE, CELLS };
enum { CENTRE, ERROR, SUSPECT_LEVER, SUSPECT_RESIDUAL, TIME, TAG, WORDS };

/* A copy of the state, and one reading. */
typedef struct {
    kg_drift drift;
    kg_real loading[2], residual, noise, centre;
    kg_reader reader;
    uint32_t header, is_skewed;
} work;

KG_NOINLINE KG_COLD kg_real unpacked(uint32_t word)
{
    return kg_real_of((int32_t)word >> 8, (int32_t)(word << 24) >> 24);
}

KG_INLINE uint32_t packed(kg_real x)
{
    return (uint32_t)x >> 7 << 8 | (((uint32_t)(x >> 32) + 7) & 0xFFu);
}

KG_NOINLINE KG_COLD kg_real squared(kg_real x)
{
    return kg_real_multiply(x, x);
}

/* Word by word behind a barrier, because GCC turns a plain copy into memcpy. */
KG_NOINLINE KG_COLD void copy(kg_drift *to, const kg_drift *from)
{
    for (uint32_t i = 0; i < CELLS; i++) {
        KG_OPAQUE(i);
        to->filter[i] = from ? kg_real_clean(from->filter[i]) : 0;
    }
    for (uint32_t i = 0; i < WORDS; i++) {
        KG_OPAQUE(i);
        to->words[i] = from ? from->words[i] : 0;
    }
}

/* Adds `variance` to the offset's, and variance / size to the gain's. It is kg_filter_disturb along
 * each axis, in a fifth of the code. */
KG_NOINLINE KG_COLD void widen(kg_real *filter, kg_real variance, kg_real size)
{
    kg_real added = kg_real_divide(variance, size), total = kg_real_add(filter[GAIN_VARIANCE], added);
    kg_real coupling = kg_real_multiply(filter[COUPLING], kg_real_divide(filter[GAIN_VARIANCE], total));
    added = kg_real_multiply(kg_real_multiply(filter[COUPLING], coupling), added);
    filter[OFFSET_VARIANCE] = kg_real_add(filter[OFFSET_VARIANCE], kg_real_add(variance, added));
    filter[COUPLING] = coupling;
    filter[GAIN_VARIANCE] = total;
}

/* Takes up the state, or a fresh one, and brings it to `time`. A model with no dates ages only
 * while it `learns`. */
KG_NOINLINE KG_COLD int begin(work *w, const kg_model *model, const kg_drift *kept, uint32_t time,
                              const kg_value *prediction, int learns)
{
    kg_reader *reader = &w->reader;
    kg_drift *drift = &w->drift;
    if (kg_field_outputs(model) != 1) {
        return KG_ERROR_ENGINE;
    }
    kg_begin(reader, model);
    w->header = KG_BODY + kg_field_output_offset(KG_EXTENT_INPUTS(kg_extent(model)), 1);
    uint32_t room = KG_BODY + kg_word(reader, KG_BODY + KG_FIELD_TREE) - w->header;
    w->is_skewed = room % KG_TABLE_COLUMNS == INTERVAL_WORDS % KG_TABLE_COLUMNS;
    room -= BLOCK_WORDS + (w->is_skewed ? INTERVAL_WORDS : 0);
    uint32_t block = w->header + room, tag = kg_word(reader, KG_AT_ID) & ~HISTORY;
    int is_dated = (int32_t)room >= 0 && kg_word(reader, block + AT_MARK) == MARK;
    int is_new = kept->words[TAG] - tag - 1 >= HISTORY;
    kg_real mean = kg_real_of(prediction[0], 0);
    kg_real std = kg_real_of(prediction[1] > 0 ? prediction[1] : 1, 0);

    copy(drift, is_new ? 0 : kept);
    if (is_new) {
        drift->words[TAG] = tag;
        drift->words[CENTRE] = is_dated ? kg_word(reader, block + AT_CENTRE) : packed(mean);
        drift->words[ERROR] = is_dated ? kg_word(reader, block + AT_ERROR) : packed(std);
        drift->words[TIME] = is_dated ? kg_word(reader, block + AT_EPOCH) : 0;
    }
    w->centre = unpacked(drift->words[CENTRE]);
    w->noise = squared(std);
    w->loading[OFFSET] = KG_REAL_ONE;
    w->loading[GAIN] = kg_real_subtract(mean, w->centre);
    if (is_dated || learns) {
        uint32_t elapsed = drift->words[TIME] && time > drift->words[TIME] ? time - drift->words[TIME] : 0;
        kg_real error = squared(unpacked(drift->words[ERROR]));
        kg_real rate = unpacked(is_dated ? kg_word(reader, block + AT_RATE) : UNDATED_RATE);
        kg_real size = is_dated ? squared(unpacked(kg_word(reader, block + AT_SPREAD)))
                                : kg_real_add(kg_real_add(squared(mean), squared(w->centre)), error);
        kg_real share = kg_real_multiply(rate, kg_real_of(elapsed, 0));
        widen(drift->filter, kg_real_multiply(error, kg_real_add(share, is_new ? START : 0)), size);
    }
    return kg_end(reader, KG_OK);
}

KG_COLD int kg_drift_correct(const kg_model *model, const kg_drift *drift, uint32_t time,
                             kg_value *mean, kg_value *std)
{
    work w;
    const kg_value own[] = {*mean, *std};
    int status = begin(&w, model, drift, time, own, 0);
    if (status) {
        return status;
    }
    kg_real variance = kg_filter_variance(w.drift.filter, 2, w.loading);
    kg_value shift = kg_real_round(kg_filter_mean(w.drift.filter, 2, w.loading));
    kg_value moved = (kg_value)((uint64_t)own[0] + (uint64_t)shift);
    kg_value wider = variance ? kg_real_round(kg_real_sqrt(kg_real_add(w.noise, variance))) : own[1];
    if (w.is_skewed) { /* as beyond the training data */
        moved = moved > own[0] >> 3 ? moved : own[0] >> 3;
        kg_value widest = (kg_value)((uint64_t)moved << 2);
        widest = widest > own[1] ? widest : own[1];
        wider = wider < widest ? wider : widest;
    }
    if (kg_word(&w.reader, KG_BODY + KG_FIELD_SHAPE) & KG_SHAPE_POSTPROCESS) {
        moved = kg_field_limited(&w.reader, w.header, moved);
    }
    if (!w.reader.failed) {
        *mean = moved;
        *std = wider;
    }
    return kg_end(&w.reader, KG_OK);
}

KG_NOINLINE KG_COLD kg_real innovation(const kg_drift *drift, const kg_real *loading,
                                       kg_real residual)
{
    return kg_real_subtract(residual, kg_filter_mean(drift->filter, 2, loading));
}

/* The reading's squared innovation over its variance, in units of the least that is suspect. */
KG_NOINLINE KG_COLD kg_real surprise_of(const work *w, const kg_drift *drift)
{
    kg_real variance = kg_real_add(w->noise, kg_filter_variance(drift->filter, 2, w->loading));
    kg_real ratio = kg_real_divide(squared(innovation(drift, w->loading, w->residual)), variance);
    return kg_real_multiply(ratio, SUSPECT_INVERSE);
}

KG_COLD int kg_drift_learn(const kg_model *model, kg_drift *drift, uint32_t time, kg_value mean,
                           kg_value std, kg_value reference)
{
    work w;
    const kg_value own[] = {mean, std};
    int status = begin(&w, model, drift, time, own, 1);
    if (status) {
        return status;
    }
    w.residual = kg_real_of((kg_value)((uint64_t)reference - (uint64_t)mean), 0);
    kg_real surprise = surprise_of(&w, &w.drift);
    uint32_t run = w.drift.words[TAG] & SUSPECTS, settled = w.drift.words[TAG] & SETTLED, history = SETTLED;
    copy(drift, &w.drift);
    if (kg_real_less(KG_REAL_ONE, surprise)) {
        history = settled + 1;
        if (run) { /* Suppose that the sensor jumped before the last suspect. */
            const kg_real loading[] = {KG_REAL_ONE, unpacked(drift->words[SUSPECT_LEVER])};
            kg_real residual = unpacked(drift->words[SUSPECT_RESIDUAL]);
            kg_real jump = squared(innovation(drift, loading, residual));
            kg_real size = kg_real_add(squared(w.centre), kg_real_divide(jump, SUSPECT_INVERSE));
            widen(w.drift.filter, jump, size);
            kg_filter_observe(w.drift.filter, 2, loading, residual, w.noise);
            if (!kg_real_less(AGREEING, surprise_of(&w, &w.drift))) {
                history = run > settled / SETTLED ? SETTLED : settled + 2;
            }
        }
        if (history == SETTLED) {
            copy(drift, &w.drift);
        } else {
            w.noise = kg_real_multiply(w.noise, surprise);
        }
        drift->words[SUSPECT_LEVER] = packed(w.loading[GAIN]);
        drift->words[SUSPECT_RESIDUAL] = packed(w.residual);
    }
    kg_filter_observe(drift->filter, 2, w.loading, w.residual, w.noise);
    drift->words[TAG] = (drift->words[TAG] & ~HISTORY) | history;
    drift->words[TIME] = time ? time : drift->words[TIME];
    return KG_OK;
}

KG_COLD int kg_drift_report(const kg_model *model, const kg_drift *drift, kg_drift_terms *terms)
{
    work w;
    kg_value own[2];
    uint32_t zero = 0;
    KG_OPAQUE(zero);
    own[0] = own[1] = zero;
    int status = begin(&w, model, drift, 0, own, 0);
    if (!status) {
        terms->offset = kg_real_round(kg_filter_mean(w.drift.filter, 2, w.loading));
        kg_real gain = kg_real_add(KG_REAL_ONE, w.drift.filter[GAIN]);
        terms->gain = kg_real_round(kg_real_multiply(gain, POWER_OF_2(24)));
        terms->since = w.drift.words[TIME];
    }
    return status;
}
