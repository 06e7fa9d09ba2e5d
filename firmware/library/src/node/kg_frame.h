/* Frames of the serial protocol: COBS between zero bytes, a CRC-32, and variable-length numbers.
 * docs/internals/protocol.md gives them byte by byte. */
#ifndef KG_FRAME_H
#define KG_FRAME_H

#include "kriglet.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KG_FRAME_BYTES 640u /* Holds the longest call or answer: 48 numbers of 10 bytes. */
#define KG_NUMBER_BYTES 10u

typedef struct {
    uint8_t bytes[KG_FRAME_BYTES];
    uint32_t length;
    uint32_t cursor; /* The next byte to take. */
    int failed;      /* Set when a frame overflows, or more is taken than it holds. */
} kg_frame;

typedef void (*kg_write)(const uint8_t *bytes, uint32_t count);

void kg_frame_clear(kg_frame *frame);

/* Collects one byte from the wire. Returns 1 when `frame` holds a whole, checked message, with
 * its CRC in `*crc`; clear the frame after use. Anything else is dropped in silence. */
int kg_frame_receive(kg_frame *frame, uint8_t byte, uint32_t *crc);

/* Writes the message, with its CRC and delimiters, and leaves the frame as it was. */
void kg_frame_send(kg_frame *frame, kg_write write);

uint8_t kg_frame_take_byte(kg_frame *frame);
kg_value kg_frame_take_number(kg_frame *frame);
void kg_frame_put_byte(kg_frame *frame, uint8_t byte);
void kg_frame_put_number(kg_frame *frame, kg_value number);

/* Bytes that can still be put. */
uint32_t kg_frame_room(const kg_frame *frame);

#ifdef __cplusplus
}
#endif
#endif
