/* A tape is a file of calls and their answers, in 64-bit words. Each record is: whether the call
 * goes through the typed functions, the operation, the count and the values; then the status, the
 * count and the values of the answer. */
#ifndef TAPE_H
#define TAPE_H

#include <stddef.h>
#include <stdio.h>

#include "kriglet.h"

typedef struct {
    int typed, status;
    uint32_t operation;
    kg_values in, out;
} record;

/* Reads the record at `at`, and returns where the next begins. */
const int64_t *read_record(const int64_t *at, record *into);
void write_record(FILE *file, const record *from);

/* Makes the call, and fills in its answer. */
void answer(record *call);

/* Writes a tape of `calls` calls, which are random changes to those from `at` to `end`. */
void search(const int64_t *at, const int64_t *end, long calls, FILE *file);

#endif
