/* Serial frames: consistent overhead byte stuffing (COBS), a CRC-32, and zigzag varints. */
#include "kg_frame.h"

#define CRC_BYTES 4u
#define LONGEST_RUN 254u

void kg_frame_clear(kg_frame *frame)
{
    frame->length = frame->cursor = 0;
    frame->failed = 0;
}

static uint32_t crc_of(const kg_frame *frame)
{
    uint32_t crc = 0;
    for (uint32_t i = 0; i < frame->length; i++) {
        crc = kg_crc32(crc, frame->bytes[i], 8);
    }
    return crc;
}

/* Undoes COBS in place: each run starts with its length plus one, and stands before a zero. */
static int unstuff(kg_frame *frame)
{
    uint32_t from = 0, to = 0;
    while (from < frame->length) {
        uint32_t run = frame->bytes[from++] - 1u;
        if (run > frame->length - from) {
            return 0;
        }
        for (uint32_t i = 0; i < run; i++) {
            frame->bytes[to++] = frame->bytes[from++];
        }
        if (run < LONGEST_RUN && from < frame->length) {
            frame->bytes[to++] = 0;
        }
    }
    frame->length = to;
    return 1;
}

int kg_frame_receive(kg_frame *frame, uint8_t byte, uint32_t *crc)
{
    if (byte) {
        kg_frame_put_byte(frame, byte);
        return 0;
    }
    if (!frame->failed && unstuff(frame) && frame->length > CRC_BYTES) {
        *crc = 0;
        for (uint32_t i = 0; i < CRC_BYTES; i++) {
            *crc = *crc << 8 | frame->bytes[--frame->length];
        }
        if (*crc == crc_of(frame)) {
            return 1;
        }
    }
    kg_frame_clear(frame);
    return 0;
}

void kg_frame_send(kg_frame *frame, kg_write write)
{
    const uint8_t delimiter = 0;
    uint32_t crc = crc_of(frame), end = frame->length + CRC_BYTES;
    for (uint32_t i = frame->length; i < end; i++, crc >>= 8) {
        frame->bytes[i] = (uint8_t)crc;
    }
    write(&delimiter, 1);
    for (uint32_t at = 0; at <= end;) {
        uint32_t run = 0;
        while (run < LONGEST_RUN && at + run < end && frame->bytes[at + run]) {
            run++;
        }
        uint8_t code = (uint8_t)(run + 1);
        write(&code, 1);
        write(frame->bytes + at, run);
        at += run < LONGEST_RUN ? run + 1 : run;
    }
    write(&delimiter, 1);
}

uint32_t kg_frame_room(const kg_frame *frame)
{
    return KG_FRAME_BYTES - CRC_BYTES - frame->length;
}

uint8_t kg_frame_take_byte(kg_frame *frame)
{
    if (frame->cursor < frame->length) {
        return frame->bytes[frame->cursor++];
    }
    frame->failed = 1;
    return 0;
}

void kg_frame_put_byte(kg_frame *frame, uint8_t byte)
{
    if (kg_frame_room(frame)) {
        frame->bytes[frame->length++] = byte;
    } else {
        frame->failed = 1;
    }
}

/* A number is zigzag-coded (0, -1, 1, -2 become 0, 1, 2, 3) and sent seven bits at a time, highest
 * first, with the top bit set on every byte but the last. */
kg_value kg_frame_take_number(kg_frame *frame)
{
    uint64_t zigzag = 0;
    for (uint32_t i = 0; i < KG_NUMBER_BYTES; i++) {
        uint8_t byte = kg_frame_take_byte(frame);
        zigzag = zigzag << 7 | (byte & 0x7Fu);
        if (byte < 0x80u) {
            return (kg_value)(zigzag >> 1 ^ (0 - (zigzag & 1)));
        }
    }
    frame->failed = 1;
    return 0;
}

void kg_frame_put_number(kg_frame *frame, kg_value number)
{
    uint64_t zigzag = number < 0 ? ~((uint64_t)number << 1) : (uint64_t)number << 1;
    uint8_t groups[KG_NUMBER_BYTES];
    uint32_t count = 0;
    do {
        groups[count++] = (uint8_t)(zigzag & 0x7Fu);
        zigzag >>= 7;
    } while (zigzag);
    while (count--) {
        kg_frame_put_byte(frame, (uint8_t)(groups[count] | (count ? 0x80u : 0)));
    }
}
