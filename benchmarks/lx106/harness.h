/* What a contender provides. A query and an answer are 64 bytes each, of whatever types suit it. */
#include <stdint.h>

typedef union {
    int64_t integer[8];
    float real[16];
    int16_t small[32];
} record;

void prepare(void);
void predict(const record *query, record *answer);

/* Built with -DCOUNT_READS, a contender adds here every byte of its model that it reads. */
extern uint32_t bytes_read;
