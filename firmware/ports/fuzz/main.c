/* Usage: fuzz SEED_FILE RANDOM_SEED BLOBS FRAMES SWEPT_CALLS EVERY_BIT
 * Prints its tally as JSON, or aborts. */
#define _XOPEN_SOURCE 700
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/time.h>
#include <unistd.h>

#include "fuzz.h"

#define MOST_SEEDS 64u

fuzz_tally tally;
static uint64_t random_state;
static volatile unsigned long case_number;

/* SplitMix64. A limit of 0 gives all 32 bits. */
uint32_t fuzz_below(uint32_t limit)
{
    uint64_t z = random_state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return limit ? (uint32_t)(z >> 32) % limit : (uint32_t)(z >> 32);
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

static void report(int signal_number)
{
    const char *hang = signal_number == SIGVTALRM ? "error: a call does not return\n" : "";
    fprintf(stderr, "%sin case %lu\n", hang, case_number);
    _exit(EXIT_FAILURE);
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
    return 1;
}

int main(int count, char **arguments)
{
    static fuzz_seed seeds[MOST_SEEDS];
    uint32_t seed_count = 0;

    FILE *file = count == 7 ? fopen(arguments[1], "rb") : NULL;
    fuzz_require(file != NULL, "the arguments are right");
    while (seed_count < MOST_SEEDS && read_seed(file, seeds + seed_count)) {
        seed_count++;
    }
    fclose(file);
    random_state = strtoul(arguments[2], NULL, 10);
    unsigned long blobs = strtoul(arguments[3], NULL, 10), frames = strtoul(arguments[4], NULL, 10);
    signal(SIGABRT, report);
    signal(SIGVTALRM, report);

    for (case_number = 0; case_number < blobs + frames; case_number++) {
        fuzz_watch();
        if (case_number < blobs) {
            fuzz_blob_case(seeds + case_number % seed_count);
        } else {
            fuzz_frame_case(seeds, seed_count);
        }
    }
    uint32_t swept = (uint32_t)atoi(arguments[5]);
    for (case_number = 0; swept && case_number < seed_count; case_number++) {
        fuzz_sweep(seeds + case_number, swept, atoi(arguments[6]));
    }
    printf("{\"opened\": %lu, \"calls\": %lu, \"answered\": %lu, \"faults\": %lu, "
           "\"replies\": %lu, \"switches\": %lu}\n",
           tally.opened, tally.calls, tally.answered, tally.faults, tally.replies, tally.switches);
    return 0;
}
