/* The driver for libFuzzer: the bytes of an input are the choices that a case makes, so that a
 * small change to them is a small change to a blob, a call, a frame or a fault.
 *
 * FUZZ_SEEDS names the seed file. It stops after FUZZ_SECONDS of processor time. */
#define _XOPEN_SOURCE 700
#include "fuzz.h"

#ifdef FUZZ_GUIDED
#include <signal.h>
#include <stdlib.h>
#include <time.h>

#define MOST_FRAME_CASES 24u

static const uint8_t *input, *input_end;
static uint64_t random_state;

/* When the input runs out, the choices are always the same ones. */
uint32_t fuzz_below(uint32_t limit)
{
    uint32_t bytes = limit - 1 < 0x100u ? 1 : limit - 1 < 0x10000u ? 2 : 4, choice = 0;
    if ((size_t)(input_end - input) < bytes) {
        input = input_end;
        choice = fuzz_random(&random_state);
    }
    for (uint32_t i = 0; i < bytes && input < input_end; i++) {
        choice |= (uint32_t)*input++ << 8 * i;
    }
    return limit ? choice % limit : choice;
}

static void hang(int signal_number)
{
    fuzz_require(!signal_number, "every call returns");
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    static fuzz_seed *seeds;
    static uint32_t count, runs;
    if (!seeds) {
        seeds = fuzz_read_seeds(getenv("FUZZ_SEEDS"), &count);
        signal(SIGVTALRM, hang);
    }
    if (++runs % 256 == 0 && clock() / CLOCKS_PER_SEC >= atol(getenv("FUZZ_SECONDS"))) {
        raise(SIGUSR1); /* libFuzzer finishes. */
    }
    fuzz_watch();
    input = data;
    input_end = data + size;
    random_state = 0;
    if (fuzz_one_in(64)) {
        fuzz_filter_case();
        return 0;
    }
    if (fuzz_one_in(2)) {
        fuzz_new_board();
        for (uint32_t i = 0; i == 0 || (i < MOST_FRAME_CASES && input < input_end); i++) {
            fuzz_frame_case(seeds, count, 4);
        }
        return 0;
    }
    fuzz_seed *seed = seeds + fuzz_below(count);
    do {
        fuzz_blob_case(seed);
    } while (input < input_end && fuzz_one_in(4));
    free(seed->mutant.words);
    seed->mutant.words = NULL;
    return 0;
}
#endif
