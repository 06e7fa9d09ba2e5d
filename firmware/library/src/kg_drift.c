/* Corrects a regressor's drift from occasional reference readings, under the model
 *     reference - mean = offset + gain * lever + noise,  where lever = mean - centre.
 * The offset and gain are random walks, tracked by a Kalman filter for each hypothesis: the leader,
 * a rival, a jump just now, and no drift (steady). Their likelihoods set their odds.
 * trainer/surfaces/drift.py is this in floats. codegen/regressor/drift.py gets the same bits.
 *
 * A call to the software floating point takes some 20 bytes of code, and the formulas need nearly a
 * hundred. So they are tables of steps over an array of numbers, at 4 bytes a step. */
#include "kg_drift.h"

#include "kg_field_layout.h"
#include "kg_filter_real.h"

/* A model trained on rows with dates has this block, before its intervals' table or its tree. */
enum { AT_MARK, AT_EPOCH, AT_NUMBERS, BLOCK_WORDS = 16 };
#define MARK 0x54465244u /* "DRFT" */
#define INTERVAL_WORDS 49u
#define LONGEST_GAP (1u << 25) /* seconds */

/* A hypothesis: its odds, its means, and their covariance U D U'. U has COUPLING above its diagonal
 * of ones, and D holds the two variances. In a step, these name those of the current hypothesis;
 * 56 lies between the indices of the NUMBERS and the codes of the constants. */
enum { ODDS = 56, OFFSET, GAIN, OFFSET_VARIANCE, COUPLING, GAIN_VARIANCE, CELLS = 6 };
#define OF(hypothesis, cell) ((hypothesis) + (cell) - ODDS)

/* The numbers that steps work on. The model's block has those up to CENTRE: the walk's variance a
 * second, and the model's typical error, range of predictions and mean prediction. The state has
 * those from CENTRE to the end of RIVAL, then a time and the model's id. With h = (1, lever),
 * LOADING is the second entry of U' h and PULL that of D U' h. X, Y and Z are temporaries. */
enum {
    RATE, ERROR, SPREAD, CENTRE, STEADY_ODDS,
    LEADER, RIVAL = LEADER + CELLS, JUMPED = RIVAL + CELLS, STEADY = JUMPED + CELLS,
    MEAN = STEADY + CELLS, STD, ELAPSED, IS_NEW, RESIDUAL,
    ZERO, LEVER, SPREAD_2, NOISE, INNOVATION, LOADING, PULL, JUMP_ODDS, X, Y, Z,
    SHIFT, WIDENING, SCALED_GAIN, NUMBERS
};
enum { KEPT_TIME = JUMPED - CENTRE, KEPT_ID };

/* A step's constants are powers of two, coded about 96. Variances are in units of ERROR^2. */
#define TWO_TO(power) (96 + (power))
#define ONE TWO_TO(0)
#define START TWO_TO(-4) /* the offset's variance before any reference, */
#define HEAD_START TWO_TO(19) /* and the seconds of random walk that are added to it */
#define UNDATED_RATE TWO_TO(-25) /* RATE, where training had no dates */
#define GAIN_SHARE TWO_TO(-1) /* the gain's walk at a lever of SPREAD, over the offset's */
#define LEVEL_SHARE TWO_TO(-2) /* how much more noise there is at a lever of SPREAD */
#define FAR_SHARE TWO_TO(-6) /* the weight of the model's own deviation in the noise */
#define TAIL TWO_TO(-5) /* A reference counts half at 1 / sqrt(TAIL) deviations. */
#define OUTLIER TWO_TO(-8) /* the least likelihood */
#define STEADY_START TWO_TO(-2) /* the odds of no drift at first, */
#define STEADY_ENDS TWO_TO(-2) /* of drift starting at a reference, */
#define STEADY_BEGINS TWO_TO(-6) /* and of its ending */
#define FADING TWO_TO(-16) /* how fast the rival's odds fade, a second */
#define HAZARD TWO_TO(-10) /* the odds of a jump at a reference, */
#define NEW_UNIT TWO_TO(2) /* and at the first, which may be of another sensor than training's */
#define JUMP TWO_TO(-3) /* the variance of a jump in the gain, and in the offset over SPREAD^2 */
#define LEAST_SHARE TWO_TO(-3)
#define MOST_RATIO TWO_TO(2)

/* A step sets the number `to`. It has 7 bits for each operand, and these flags. */
enum { DIVIDES = 1, NEGATES = 2, CLIPS = 4, ROOTS = 8, END = 0 };
#define PLUS_PRODUCT(to, a, b, c) ((uint32_t)(to) << 25 | (a) << 18 | (b) << 11 | (c) << 4)
#define MINUS_PRODUCT(to, a, b, c) (PLUS_PRODUCT(to, a, b, c) | NEGATES) /* a - b c */
#define PLUS_QUOTIENT(to, a, b, c) (PLUS_PRODUCT(to, a, b, c) | DIVIDES) /* a + b / c */
#define PRODUCT(to, a, b) PLUS_PRODUCT(to, ZERO, a, b)
#define QUOTIENT(to, a, b) PLUS_QUOTIENT(to, ZERO, a, b)
#define SUM(to, a, b) PLUS_PRODUCT(to, a, b, ONE)
#define DIFFERENCE(to, a, b) MINUS_PRODUCT(to, a, b, ONE)
#define COPY(to, a) SUM(to, ZERO, a)
#define AT_LEAST_0(step) ((step) | CLIPS)
#define ROOT(step) ((step) | ROOTS)

/* In place of the block: the first reference's mean is the centre, the error is the model's
 * deviation, and spread^2 = mean^2 + centre^2 + error^2. */
static const uint32_t undated[] KG_FLASH = {
    PLUS_PRODUCT(CENTRE, CENTRE, MEAN, IS_NEW),
    COPY(RATE, UNDATED_RATE),
    SUM(ERROR, STD, ONE), /* one integer step more, so that it is never 0 */
    PRODUCT(X, MEAN, MEAN),
    PLUS_PRODUCT(X, X, CENTRE, CENTRE),
    ROOT(PLUS_PRODUCT(SPREAD, X, ERROR, ERROR)),
    END,
};

/* U D U' += diag(X, Y): the random walks, and at the first reference the prior. */
static const uint32_t walk[] KG_FLASH = {
    PRODUCT(SPREAD_2, SPREAD, SPREAD),
    PRODUCT(NOISE, ERROR, ERROR),
    PLUS_PRODUCT(X, ELAPSED, HEAD_START, IS_NEW),
    PRODUCT(X, RATE, X),
    PLUS_PRODUCT(X, X, START, IS_NEW),
    PRODUCT(X, X, NOISE),
    QUOTIENT(Y, X, SPREAD_2),
    PRODUCT(Y, Y, GAIN_SHARE),
    PRODUCT(Z, GAIN_VARIANCE, COUPLING),
    SUM(GAIN_VARIANCE, GAIN_VARIANCE, Y),
    PRODUCT(Y, Y, COUPLING),
    QUOTIENT(COUPLING, Z, GAIN_VARIANCE),
    PLUS_PRODUCT(X, X, Y, COUPLING),
    SUM(OFFSET_VARIANCE, OFFSET_VARIANCE, X),
    END,
};

/* SHIFT = (offset + gain lever) / (1 + steady odds). WIDENING = sqrt(std^2 + v) - std, where v is
 * the variance of offset + gain lever, in a form that is exactly 0 if v is. */
static const uint32_t correct[] KG_FLASH = {
    DIFFERENCE(LEVER, MEAN, CENTRE),
    SUM(X, ONE, STEADY_ODDS),
    PLUS_PRODUCT(Y, OFFSET, GAIN, LEVER),
    QUOTIENT(SHIFT, Y, X),
    PLUS_QUOTIENT(Y, ONE, GAIN, X),
    PRODUCT(SCALED_GAIN, Y, TWO_TO(24)), /* in units of 1 / KG_DRIFT_ONE */
    SUM(LOADING, COUPLING, LEVER),
    PRODUCT(PULL, GAIN_VARIANCE, LOADING),
    PLUS_PRODUCT(Y, OFFSET_VARIANCE, PULL, LOADING),
    ROOT(PLUS_PRODUCT(X, Y, STD, STD)),
    SUM(X, X, STD),
    QUOTIENT(WIDENING, Y, X),
    END,
};

/* For a target that cannot be negative, as beyond the training data: the mean keeps LEAST_SHARE of
 * the model's own, and the deviation does not widen past MOST_RATIO times the mean. */
static const uint32_t keep_positive[] KG_FLASH = {
    MINUS_PRODUCT(X, MEAN, MEAN, LEAST_SHARE),
    AT_LEAST_0(SUM(Y, SHIFT, X)),
    DIFFERENCE(SHIFT, Y, X),
    SUM(X, MEAN, SHIFT),
    PRODUCT(X, X, MOST_RATIO),
    AT_LEAST_0(DIFFERENCE(X, X, STD)),
    AT_LEAST_0(DIFFERENCE(X, WIDENING, X)),
    DIFFERENCE(WIDENING, WIDENING, X),
    END,
};

/* Three parts. noise = error^2 (1 + LEVEL_SHARE lever^2 / spread^2), plus FAR_SHARE std^4 over
 * that. Then each hypothesis' odds before this reference. Then that of a jump just now. */
static const uint32_t propose[] KG_FLASH = {
    DIFFERENCE(LEVER, MEAN, CENTRE),
    PRODUCT(X, LEVER, LEVER),
    QUOTIENT(X, X, SPREAD_2),
    PLUS_PRODUCT(X, ONE, X, LEVEL_SHARE),
    PRODUCT(NOISE, NOISE, X),
    PRODUCT(X, STD, STD),
    QUOTIENT(Y, X, NOISE),
    PRODUCT(X, X, Y),
    PLUS_PRODUCT(NOISE, NOISE, X, FAR_SHARE),

    COPY(OF(LEADER, ODDS), ONE),
    SUM(X, STEADY_BEGINS, STEADY_ODDS),
    PLUS_PRODUCT(X, X, STEADY_START, IS_NEW),
    PLUS_PRODUCT(Y, ONE, STEADY_ENDS, STEADY_ODDS),
    QUOTIENT(OF(STEADY, ODDS), X, Y),
    PLUS_PRODUCT(X, ONE, FADING, ELAPSED),
    QUOTIENT(OF(RIVAL, ODDS), OF(RIVAL, ODDS), X),
    PRODUCT(X, X, HAZARD),
    PLUS_PRODUCT(JUMP_ODDS, X, NEW_UNIT, IS_NEW),

    COPY(OF(JUMPED, OFFSET), OFFSET),
    COPY(OF(JUMPED, GAIN), GAIN),
    COPY(OF(JUMPED, GAIN_VARIANCE), JUMP),
    DIFFERENCE(X, RESIDUAL, OFFSET),
    MINUS_PRODUCT(X, X, GAIN, LEVER),
    PRODUCT(X, X, X),
    PLUS_PRODUCT(OF(JUMPED, OFFSET_VARIANCE), X, JUMP, SPREAD_2),
    PLUS_PRODUCT(Y, NOISE, JUMP, SPREAD_2),
    SUM(X, X, Y),
    ROOT(PRODUCT(Y, Y, NOISE)),
    QUOTIENT(X, Y, X), /* the innovation's Cauchy density, times pi sqrt(noise) */
    PRODUCT(JUMP_ODDS, JUMP_ODDS, X),
    END,
};

/* Updates a hypothesis, and its odds, by the reference. */
static const uint32_t observe[] KG_FLASH = {
    DIFFERENCE(INNOVATION, RESIDUAL, OFFSET),
    MINUS_PRODUCT(INNOVATION, INNOVATION, GAIN, LEVER),
    SUM(LOADING, COUPLING, LEVER),
    PRODUCT(PULL, GAIN_VARIANCE, LOADING),
    SUM(X, NOISE, OFFSET_VARIANCE),
    PLUS_PRODUCT(X, X, PULL, LOADING), /* the innovation's variance */
    PRODUCT(Y, INNOVATION, INNOVATION),
    QUOTIENT(Y, Y, X),
    PRODUCT(Y, Y, TAIL),

    /* odds *= OUTLIER + sqrt(noise / X) / (1 + Y)^8 */
    SUM(Z, ONE, Y),
    PRODUCT(Z, Z, Z),
    PRODUCT(Z, Z, Z),
    PRODUCT(Z, Z, Z),
    ROOT(QUOTIENT(X, NOISE, X)),
    PLUS_QUOTIENT(X, OUTLIER, X, Z),
    PRODUCT(ODDS, ODDS, X),

    /* Bierman's update, with the noise X = noise (1 + Y^2) */
    PRODUCT(Y, Y, Y),
    PLUS_PRODUCT(X, NOISE, NOISE, Y),
    SUM(Y, X, OFFSET_VARIANCE),
    PLUS_PRODUCT(Z, Y, PULL, LOADING),
    QUOTIENT(INNOVATION, INNOVATION, Z),
    PLUS_PRODUCT(GAIN, GAIN, PULL, INNOVATION),
    PLUS_PRODUCT(PULL, OFFSET_VARIANCE, PULL, COUPLING),
    PLUS_PRODUCT(OFFSET, OFFSET, PULL, INNOVATION),
    QUOTIENT(Z, Y, Z),
    PRODUCT(GAIN_VARIANCE, GAIN_VARIANCE, Z),
    QUOTIENT(Y, OFFSET_VARIANCE, Y),
    PRODUCT(OFFSET_VARIANCE, X, Y),
    MINUS_PRODUCT(COUPLING, COUPLING, Y, LOADING),
    END,
};

/* Odds are kept against the leader's. */
static const uint32_t normalise[] KG_FLASH = {
    QUOTIENT(STEADY_ODDS, OF(STEADY, ODDS), ODDS),
    QUOTIENT(OF(RIVAL, ODDS), OF(RIVAL, ODDS), ODDS),
    END,
};

/* One call's arguments and workings. */
typedef struct {
    kg_reader reader;
    uint32_t header, is_skewed, id, since, earliest; /* is_skewed: the target is never negative */
    kg_value given[RESIDUAL + 1 - MEAN]; /* MEAN to RESIDUAL, as integers */
    kg_real numbers[NUMBERS];
} work;
#define GIVEN(w, number) ((w)->given[(number) - MEAN])

/* Runs the steps for each hypothesis in turn, from LEADER to `last`. */
KG_NOINLINE KG_COLD void run(kg_real *numbers, const uint32_t *steps, uint32_t last)
{
    for (uint32_t current = LEADER; current <= last; current += CELLS) {
        uint32_t step, index = 0;
        for (const uint32_t *next = steps; (step = kg_load(next)) != END; next++) {
            kg_real operands[4]; /* c, b, a and `to` */
            for (uint32_t i = 0, fields = step >> 4; i < 4; i++, fields >>= 7) {
                index = fields & 127u;
                index = index - ODDS < CELLS ? OF(current, index) : index;
                operands[i] = index < NUMBERS ? numbers[index] : KG_REAL(1 << 29, index - ONE - 29);
            }
            kg_real x = step & DIVIDES ? kg_real_divide(operands[1], operands[0])
                                       : kg_real_multiply(operands[1], operands[0]);
            x = kg_real_add(operands[2], step & NEGATES ? kg_real_negate(x) : x);
            x = step & CLIPS && !kg_real_positive(x) ? 0 : x;
            numbers[index] = step & ROOTS ? kg_real_sqrt(x) : x;
        }
    }
}

/* Takes up the state, or a fresh one, brings it to `time`, and runs `steps`. The caller has given
 * MEAN, STD and RESIDUAL. A model with no dates ages only while it learns. */
KG_NOINLINE KG_COLD int begin(work *w, const kg_model *model, const kg_drift *kept, uint32_t time,
                              const uint32_t *steps)
{
    kg_reader *reader = &w->reader;
    if (kg_field_outputs(model) != 1) {
        return KG_ERROR_ENGINE;
    }
    kg_begin(reader, model);
    w->header = KG_BODY + kg_field_output_offset(KG_EXTENT_INPUTS(kg_extent(model)), 1);
    uint32_t room = KG_BODY + kg_word(reader, KG_BODY + KG_FIELD_TREE) - w->header;
    /* Such a target has a table of intervals. All else before the tree is whole table rows. */
    w->is_skewed = room % KG_TABLE_COLUMNS == INTERVAL_WORDS % KG_TABLE_COLUMNS;
    room -= BLOCK_WORDS + (w->is_skewed ? INTERVAL_WORDS : 0);
    uint32_t block = w->header + room;
    int is_dated = (int32_t)room >= 0 && kg_word(reader, block + AT_MARK) == MARK;
    w->id = kg_word(reader, KG_AT_ID) | 1; /* never 0, which marks a fresh state */
    uint32_t is_new = kept->words[KEPT_ID] != w->id;
    uint32_t epoch = is_dated ? kg_word(reader, block + AT_EPOCH) : 0;
    w->earliest = is_dated ? epoch : KG_DRIFT_EARLIEST;
    w->since = is_new ? epoch : kept->words[KEPT_TIME];
    uint32_t elapsed = w->since && time > w->since ? time - w->since : 0;
    GIVEN(w, ELAPSED) = steps == propose && elapsed > LONGEST_GAP ? LONGEST_GAP : elapsed;
    GIVEN(w, IS_NEW) = is_new;

    for (uint32_t i = 0; i < NUMBERS; i++) {
        uint32_t word = i - CENTRE < KEPT_TIME && !is_new ? kept->words[i - CENTRE] : 0;
        word = i <= CENTRE && is_dated ? kg_word(reader, block + AT_NUMBERS + i) : word;
        /* A stored number has 24 bits of mantissa above 8 of exponent. */
        kg_value value = i - MEAN <= RESIDUAL - MEAN ? GIVEN(w, i) : (int32_t)word >> 8;
        w->numbers[i] = kg_real_of(value, (int32_t)(word << 24) >> 24);
    }
    if (!is_dated) {
        run(w->numbers, undated, LEADER);
    }
    if (is_dated || steps == propose) {
        run(w->numbers, walk, RIVAL);
    }
    run(w->numbers, steps, LEADER);
    return kg_end(reader, KG_OK);
}

/* Shifts the model's mean and widens its deviation, as they should be at `time`. */
KG_COLD int kg_drift_correct(const kg_model *model, const kg_drift *drift, uint32_t time,
                             kg_value *mean, kg_value *std)
{
    work w;
    GIVEN(&w, MEAN) = *mean;
    GIVEN(&w, STD) = *std;
    GIVEN(&w, RESIDUAL) = 0;
    int status = begin(&w, model, drift, time, correct);
    if (status) {
        return status;
    }
    if (w.is_skewed) {
        run(w.numbers, keep_positive, LEADER);
    }
    kg_value moved = (kg_value)((uint64_t)*mean + (uint64_t)kg_real_round(w.numbers[SHIFT]));
    if (kg_word(&w.reader, KG_BODY + KG_FIELD_SHAPE) & KG_SHAPE_POSTPROCESS) {
        moved = kg_field_limited(&w.reader, w.header, moved);
    }
    if (w.reader.failed) {
        return KG_ERROR_READ;
    }
    *mean = moved;
    *std = (kg_value)((uint64_t)*std + (uint64_t)kg_real_round(w.numbers[WIDENING]));
    return KG_OK;
}

/* Whether the next hypothesis has greater odds. */
KG_NOINLINE KG_COLD int is_behind(const kg_real *hypothesis)
{
    return kg_real_less(hypothesis[0], hypothesis[CELLS]);
}

/* Updates all four hypotheses by one reference, and keeps a leader and a rival in `drift`. */
KG_COLD int kg_drift_learn(const kg_model *model, kg_drift *drift, uint32_t time, kg_value mean,
                           kg_value std, kg_value reference)
{
    work w;
    kg_real *numbers = w.numbers;
    GIVEN(&w, MEAN) = mean;
    GIVEN(&w, STD) = std;
    GIVEN(&w, RESIDUAL) = (kg_value)((uint64_t)reference - (uint64_t)mean);
    int status = begin(&w, model, drift, time, propose);
    if (status) {
        return status;
    }
    run(numbers, observe, STEADY);
    numbers[OF(JUMPED, ODDS)] = numbers[JUMP_ODDS];
    /* A likelier rival takes the lead. Or else a likelier jump becomes the rival. */
    kg_real *ahead = numbers + RIVAL;
    if (is_behind(numbers + LEADER)) {
        ahead = numbers + LEADER;
        numbers[OF(STEADY, ODDS)] = 0;
    }
    for (uint32_t left = is_behind(ahead) ? CELLS : 0; left; left--, ahead++) {
        kg_real cell = *ahead;
        *ahead = ahead[CELLS];
        ahead[CELLS] = cell;
    }
    run(numbers, normalise, LEADER);
    for (uint32_t i = 0; i < KEPT_TIME; i++) {
        kg_real x = numbers[CENTRE + i];
        int32_t exponent = (int32_t)(x >> 32) + 7; /* of the mantissa's top 24 bits */
        drift->words[i] = exponent < -128 ? 0 : (uint32_t)x >> 7 << 8 | ((uint32_t)exponent & 0xFFu);
    }
    drift->words[KEPT_TIME] = time >= w.earliest ? time : w.since;
    drift->words[KEPT_ID] = w.id;
    return KG_OK;
}

/* The correction as offset + gain * mean: the offset is the shift of a mean of 0. */
KG_COLD int kg_drift_report(const kg_model *model, const kg_drift *drift, kg_drift_terms *terms)
{
    work w;
    uint32_t zero = 0;
    KG_OPAQUE(zero); /* or GCC calls memset */
    GIVEN(&w, MEAN) = GIVEN(&w, STD) = GIVEN(&w, RESIDUAL) = zero;
    int status = begin(&w, model, drift, 0, correct);
    if (!status) {
        terms->offset = kg_real_round(w.numbers[SHIFT]);
        terms->gain = kg_real_round(w.numbers[SCALED_GAIN]);
        terms->since = w.since;
    }
    return status;
}
