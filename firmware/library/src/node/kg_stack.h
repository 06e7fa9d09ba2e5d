/* Measures the most stack used, by filling it with a pattern and finding where that still stands.
 * The port's linker script must define its two ends. */
#ifndef KG_STACK_H
#define KG_STACK_H

#include <stdint.h>

#define KG_STACK_PAINT 0x5AA5C33Cu

extern uint32_t _stack_bottom[], _stack_top[];

/* Call it first in main. It leaves the top 256 bytes, which are in use. */
static inline void kg_stack_paint(void)
{
    for (volatile uint32_t *word = _stack_bottom; (uintptr_t)(word + 64) < (uintptr_t)_stack_top;) {
        *word++ = KG_STACK_PAINT;
    }
}

static inline uint32_t kg_stack_bytes(void)
{
    const volatile uint32_t *word = _stack_bottom;
    while (*word == KG_STACK_PAINT) {
        word++;
    }
    return (uint32_t)((uintptr_t)_stack_top - (uintptr_t)word);
}

#endif
