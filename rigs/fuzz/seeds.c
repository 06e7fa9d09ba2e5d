/* What both drivers share: the seeds, the tally, and how a finding ends the run. */
#define _XOPEN_SOURCE 700
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>

#include "fuzz.h"

#define MOST_SEEDS 64u

fuzz_tally tally;

/* SplitMix64. */
uint32_t fuzz_random(uint64_t *state)
{
    uint64_t z = *state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return (uint32_t)(z >> 32);
}

int fuzz_one_in(uint32_t odds)
{
    return fuzz_below(odds) == 0;
}

void fuzz_require(int condition, const char *claim)
{
    if (!condition) {
        fprintf(stderr, "error: it is not so that %s\n", claim);
        abort();
    }
}

void fuzz_watch(void)
{
    static const struct itimerval patience = {{0, 0}, {20, 0}};
    static uint32_t turns;
    if (turns++ % 64 == 0) {
        setitimer(ITIMER_VIRTUAL, &patience, NULL);
    }
}

static void *take(FILE *file, void *to, size_t size, size_t count)
{
    fuzz_require(to && fread(to, size, count, file) == count, "the seed file is whole");
    return to;
}

/* A word count and the words; a call count; each call's operation, value count and values. */
static int read_seed(FILE *file, fuzz_seed *seed)
{
    if (fread(&seed->blob.count, 4, 1, file) != 1) {
        return 0;
    }
    seed->blob.words = take(file, calloc(seed->blob.count, 4), 4, seed->blob.count);
    take(file, &seed->call_count, 4, 1);
    seed->calls = calloc(seed->call_count, sizeof *seed->calls);
    for (fuzz_call *call = seed->calls; call < seed->calls + seed->call_count; call++) {
        take(file, &call->operation, 4, 1);
        take(file, &call->in.count, 4, 1);
        take(file, call->in.values, sizeof(kg_value), call->in.count);
    }
    kg_source source = {seed->blob.words, NULL, NULL, seed->blob.count};
    fuzz_require(kg_open_any(&seed->model, &source) == KG_OK, "a seed opens");
    return 1;
}

fuzz_seed *fuzz_read_seeds(const char *path, uint32_t *count)
{
    static fuzz_seed seeds[MOST_SEEDS];
    FILE *file = path ? fopen(path, "rb") : NULL;
    fuzz_require(file != NULL, "the arguments are right");
    for (*count = 0; *count < MOST_SEEDS && read_seed(file, seeds + *count); ++*count) {
        seeds[*count].typed = fuzz_typed + *count;
    }
    fclose(file);
    return seeds;
}
