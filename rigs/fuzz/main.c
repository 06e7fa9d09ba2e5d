/* The seeded driver. Usage: fuzz SEED_FILE RANDOM_SEED BLOBS FRAMES SWEPT_CALLS EVERY_BIT
 * Prints its tally as JSON, or aborts. */
#define _XOPEN_SOURCE 700
#include "fuzz.h"

#ifndef FUZZ_GUIDED
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

static uint64_t random_state;
static volatile unsigned long case_number;

uint32_t fuzz_below(uint32_t limit)
{
    return limit ? fuzz_random(&random_state) % limit : fuzz_random(&random_state);
}

static void report(int signal_number)
{
    const char *hang = signal_number == SIGVTALRM ? "error: a call does not return\n" : "";
    fprintf(stderr, "%sin case %lu\n", hang, case_number);
    _exit(EXIT_FAILURE);
}

int main(int count, char **arguments)
{
    uint32_t seed_count;
    fuzz_seed *seeds = fuzz_read_seeds(count == 7 ? arguments[1] : NULL, &seed_count);
    random_state = strtoul(arguments[2], NULL, 10);
    unsigned long blobs = strtoul(arguments[3], NULL, 10), frames = strtoul(arguments[4], NULL, 10);
    signal(SIGABRT, report);
    signal(SIGVTALRM, report);

    for (case_number = 0; case_number < blobs + frames; case_number++) {
        fuzz_watch();
        if (case_number < blobs) {
            fuzz_blob_case(seeds + case_number % seed_count);
            fuzz_filter_case();
        } else {
            fuzz_frame_case(seeds, seed_count, 64);
        }
    }
    uint32_t swept = (uint32_t)atoi(arguments[5]);
    for (case_number = 0; swept && case_number < seed_count; case_number++) {
        fuzz_sweep(seeds + case_number, swept, atoi(arguments[6]));
    }
    printf("{\"opened\": %lu, \"calls\": %lu, \"answered\": %lu, \"corrected\": %lu, "
           "\"faults\": %lu, \"replies\": %lu, \"switches\": %lu}\n",
           tally.opened, tally.calls, tally.answered, tally.corrected, tally.faults,
           tally.replies, tally.switches);
    return 0;
}
#endif
