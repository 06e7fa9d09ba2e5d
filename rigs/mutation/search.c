/* A blind search for calls that tell a mutant from the original. It shares no code with `verify`.
 *
 * An episode starts afresh and plays a stretch of the given calls. Now and then it skips, repeats
 * or replaces a call, or changes a value: once, or in all later calls of that operation. */
#include <stdlib.h>

#include "tape.h"

enum { OPERATIONS = 16, MOST_HABITS = 4 };
enum { SET, ADD, DRIFT, SHIFT, JITTER, CHANGES };

/* A change to one argument of an operation, for the next `left` such calls. */
typedef struct {
    uint32_t operation, argument, change, left;
    uint64_t amount;
} habit;

static uint64_t random_bits(void) /* SplitMix64 */
{
    static uint64_t state;
    uint64_t z = state += 0x9E3779B97F4A7C15u;
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9u;
    z = (z ^ z >> 27) * 0x94D049BB133111EBu;
    return z ^ z >> 31;
}

static uint32_t below(size_t limit)
{
    return (uint32_t)(random_bits() % limit);
}

/* Small, near a power of two or of ten, or of any size; and of either sign. */
static uint64_t any_number(void)
{
    uint64_t size = random_bits() >> below(64);
    switch (below(6)) {
    case 0:
        size = below(4);
        break;
    case 1:
        size = ((uint64_t)1 << below(64)) + below(3) - 1;
        break;
    case 2:
        size = 1 + below(360);
        for (uint32_t zeros = below(12); zeros; zeros--) {
            size *= 10;
        }
        size += below(3);
        size -= 1;
        break;
    case 3:
        size = (random_bits() >> 40) >> below(24);
        break;
    }
    return below(3) ? size : 0 - size;
}

static void apply(habit *own, record *call)
{
    if (!own->left || own->operation != call->operation || own->argument >= call->in.count) {
        return;
    }
    uint64_t value = (uint64_t)call->in.values[own->argument], amount = own->amount;
    own->left--;
    call->in.values[own->argument] =
        (kg_value)(own->change == SET      ? amount
                   : own->change == ADD    ? value + amount
                   : own->change == DRIFT  ? value - amount * own->left
                   : own->change == JITTER ? value + random_bits() % (amount | 1)
                   : amount & 64           ? value << (amount & 15)
                                           : (uint64_t)((kg_value)value >> (amount & 7)));
}

static void form(habit *own, const record *call, const record *other)
{
    own->operation = call->operation;
    own->argument = below(call->in.count);
    own->change = below(CHANGES);
    own->left = below(2) ? 1 : 1 + below(1u << below(9));
    own->amount = any_number();
    if (own->change == SET && below(2)) {
        const record *from = below(2) && own->argument < other->in.count ? other : call;
        own->amount = (uint64_t)from->in.values[own->argument];
    }
}

void search(const int64_t *at, const int64_t *end, long calls, FILE *file)
{
    static record call, other;
    const int64_t **given = malloc((size_t)(end - at) * sizeof *given);
    size_t count = 0;
    for (; at < end; at = read_record(at, &call)) {
        given[count++] = at;
    }
    while (calls > 0) {
        habit habits[MOST_HABITS] = {{0}};
        size_t next = below(count);
        uint32_t rarity = 2u << below(7), length = 4 + below(4u << below(8));
        read_record(given[next], &call);
        call.typed = call.typed || !below(8);
        call.operation = call.in.count = 0;
        answer(&call);
        write_record(file, &call);
        for (int typed = call.typed; length; length--, calls--) {
            read_record(given[next % count], &call);
            read_record(given[below(count)], &other);
            next++;
            switch (below(rarity) ? -1 : (int)below(12)) {
            case -1:
                break;
            case 0:
                next += below(1u << below(9));
                break;
            case 1:
            case 2:
                next--;
                break;
            case 3:
                call = other;
                break;
            case 4:
                call.operation = below(2) ? below(OPERATIONS) : call.operation;
                for (uint32_t i = call.in.count; i < KG_MAX_VALUES; i++) {
                    call.in.values[i] = (kg_value)any_number();
                }
                call.in.count = below(2) ? call.in.count : below(call.in.count + 3) % KG_MAX_VALUES;
                break;
            default:
                if (call.in.count) {
                    form(habits + below(MOST_HABITS), &call, &other);
                }
            }
            for (uint32_t i = 0; i < MOST_HABITS; i++) {
                apply(habits + i, &call);
            }
            call.typed = typed;
            answer(&call);
            write_record(file, &call);
        }
    }
    free(given);
}
