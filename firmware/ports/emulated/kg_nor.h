/* A model of NOR flash, for the ports that have none: erasing sets a sector's bits, programming
 * only clears bits, both need alignment, and the power can fail part-way through either. Reads
 * can fail, and bits can read differently each time. */
#ifndef KG_NOR_H
#define KG_NOR_H

#include "kg_store.h"

/* The contents are this file, in the working folder. */
#define KG_NOR_FILE "kriglet-flash.bin"
#define KG_NOR_WINDOW_BYTES 0x100000u
#define KG_NOR_POWER_CUT 99 /* The exit status. */

/* How much of the interrupted operation takes effect. */
enum { KG_NOR_NOTHING, KG_NOR_FIRST_WORDS, KG_NOR_SOME_BITS, KG_NOR_EVERYTHING };

/* The first words of the flash, where a board has its firmware. hil/emulators.py and
 * rigs/faulty_flash.py write them. */
typedef struct {
    kg_area mapped, unmapped;
    uint32_t operations; /* Erases and programs so far. */
    uint32_t cut_at;     /* The one during which the power fails, counted from 1. */
    uint32_t cut_extent;
} kg_nor_settings;

/* The words after the settings. They are looked at in every read, so they may change at any time. */
typedef struct {
    uint32_t good_reads, failed_reads; /* After so many, so many fail. Both count down. */
    kg_area unstable;                  /* In each word here, */
    uint32_t unstable_bits;            /* these read as noise. */
} kg_nor_faults;

/* `window` is memory that stands for the mapped first megabyte. */
const kg_flash *kg_nor_start(uint32_t *window);

/* Lets the window see unstable bits anew. Call it between requests. */
void kg_nor_refresh(void);

/* The port supplies these. */
void kg_nor_load(uint32_t offset, void *data, uint32_t bytes);
void kg_nor_save(uint32_t offset, const void *data, uint32_t bytes);
void kg_nor_power_off(void);

#endif
