/* Runs a model, whose C is linked in under the name `subject`, on a tape.
 *
 *     player TAPE SECONDS        exits with 1 at the first answer that is not the tape's
 *     player TAPE CALLS OUTPUT   records a search that starts from the tape's calls
 */
#define _XOPEN_SOURCE 700
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/resource.h>
#include <unistd.h>

#include "kg_drift.h"
#include "subject_model.h"
#include "tape.h"

int subject_typed_call(const kg_model *model, kg_state *state, uint32_t operation,
                       const kg_values *in, kg_values *out);

static kg_model model;
static kg_state states[2]; /* The typed functions run on a node of their own. */

static const int64_t *read_values(const int64_t *at, kg_values *into)
{
    into->count = (uint32_t)*at++;
    memcpy(into->values, at, into->count * sizeof *at);
    return at + into->count;
}

const int64_t *read_record(const int64_t *at, record *into)
{
    into->typed = (int)at[0];
    into->operation = (uint32_t)at[1];
    at = read_values(at + 2, &into->in);
    into->status = (int)at[0];
    return read_values(at + 1, &into->out);
}

void write_record(FILE *file, const record *from)
{
    int64_t call[] = {from->typed, from->operation, from->in.count};
    int64_t result[] = {from->status, from->out.count};
    fwrite(call, sizeof call, 1, file);
    fwrite(from->in.values, sizeof(kg_value), from->in.count, file);
    fwrite(result, sizeof result, 1, file);
    fwrite(from->out.values, sizeof(kg_value), from->out.count, file);
}

void answer(record *call)
{
    call->status = (call->typed ? subject_typed_call : kg_call)(
        &model, states + call->typed, call->operation, &call->in, &call->out);
    if (call->operation == KG_DRIFT_OPERATION) { /* which the server passes on */
        call->status = kg_drift_call(&model, call->operation, &call->in, &call->out);
    }
}

static int replay(const int64_t *at, const int64_t *end)
{
    static record expected, got;
    for (long number = 0; at < end; number++) {
        at = read_record(at, &expected);
        got.typed = expected.typed;
        got.operation = expected.operation;
        got.in = expected.in;
        answer(&got);
        if (got.status != expected.status || got.out.count != expected.out.count ||
            memcmp(got.out.values, expected.out.values, got.out.count * sizeof(kg_value))) {
            printf("call %ld, operation %u with", number, (unsigned)got.operation);
            for (uint32_t i = 0; i < got.in.count; i++) {
                printf(" %lld", (long long)got.in.values[i]);
            }
            return 1;
        }
    }
    return 0;
}

int main(int count, char **arguments)
{
    int file = count < 3 ? -1 : open(arguments[1], O_RDONLY);
    size_t bytes = (size_t)lseek(file, 0, SEEK_END);
    const int64_t *tape = mmap(0, bytes, PROT_READ, MAP_PRIVATE, file, 0);
    if (tape == MAP_FAILED) {
        return 2;
    }
    const int64_t *end = tape + bytes / sizeof *tape;
    if (count == 3) { /* A mutant may hang or crash. */
        struct rlimit time, core = {0, 0};
        time.rlim_cur = time.rlim_max = (rlim_t)atol(arguments[2]);
        setrlimit(RLIMIT_CPU, &time);
        setrlimit(RLIMIT_CORE, &core);
    }
    if (subject_open(&model) != KG_OK) {
        return 1;
    }
    if (count == 3) {
        return replay(tape, end);
    }
    FILE *output = fopen(arguments[3], "wb");
    if (!output) {
        return 2;
    }
    search(tape, end, atol(arguments[2]), output);
    return fclose(output) ? 2 : 0;
}
