/* The filter core is safe at every size, whatever bits its numbers have. */
#include <stdlib.h>

#include "fuzz.h"
#include "kg_filter.h"

/* In an allocation of exactly their size. */
static kg_real *numbers(uint32_t count)
{
    kg_real *made = malloc(count * sizeof *made);
    for (uint32_t i = 0; i < count; i++) {
        made[i] = kg_real_of((kg_value)fuzz_below(9) - 3, 0);
    }
    fuzz_scramble((uint32_t *)made, fuzz_one_in(2) ? 2 * count : 0);
    return made;
}

void fuzz_filter_case(void)
{
    const uint32_t size = 1 + fuzz_below(KG_FILTER_MAX_SIZE);
    kg_real *filter = numbers(KG_FILTER_CELLS(size)), *vector = numbers(size), *pair = numbers(2);
    kg_filter_decay(filter, size, fuzz_below(size), pair[0], pair[1]);
    kg_filter_disturb(filter, size, vector, pair[1]);
    kg_filter_observe(filter, size, vector, pair[0], pair[1]);
    kg_real_sqrt(kg_filter_variance(filter, size, vector));
    kg_real_round(kg_filter_mean(filter, size, vector));
    free(filter);
    free(vector);
    free(pair);
}
