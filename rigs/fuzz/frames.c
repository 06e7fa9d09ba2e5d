/* Whatever arrives, the node replies once to each request, keeps a whole model, and stays inside
 * its slots. Whatever the size of its firmware, it never takes an older push for the latest. */
#include <stdlib.h>
#include <string.h>

#include "fuzz.h"
#include "kg_node.h"
#include "kg_nor.h"

#define HEADER_BYTES 6u
#define SIGNATURE 0x5167u
#define ALWAYS_FITS (KG_FRAME_BYTES - 16u) /* Even with its CRC, and stuffed. */

static kg_node node;
static kg_frame request, reply;
static uint32_t replies, clock_ticks, next_call, sequence;
static uint32_t latest_offset; /* Of the slot of the last push over this built-in model, or 0. */
static int last_status, is_spoiled, is_noise;
static int is_sketch; /* The server is part of a maker's own firmware, with little RAM. */
static const fuzz_seed *builtin, *held;

static uint32_t ticks(void)
{
    return clock_ticks += fuzz_below(4);
}

static uint32_t stack_bytes(void)
{
    return 1;
}

static void from_node(const uint8_t *bytes, uint32_t count)
{
    for (uint32_t crc; count--;) {
        if (kg_frame_receive(&reply, *bytes++, &crc)) {
            int echoes = is_noise || !memcmp(reply.bytes + 2, request.bytes + 2, 4);
            fuzz_require(reply.length > HEADER_BYTES && echoes, "a reply has its request's number");
            last_status = (int8_t)reply.bytes[HEADER_BYTES];
            fuzz_require(is_spoiled || last_status != KG_ERROR_FLASH, "sound flash does not fail");
            replies++;
            kg_frame_clear(&reply);
        }
    }
}

static void to_node(const uint8_t *bytes, uint32_t count)
{
    while (count--) {
        kg_node_receive(&node, *bytes++);
    }
}

static void begin(uint32_t command)
{
    kg_frame_clear(&request);
    kg_frame_put_byte(&request, KG_PROTOCOL_VERSION);
    kg_frame_put_byte(&request, (uint8_t)command);
    for (uint32_t number = sequence++ * 0x01020305u; request.length < HEADER_BYTES; number >>= 8) {
        kg_frame_put_byte(&request, (uint8_t)number);
    }
}

static void put_noise(uint32_t count)
{
    for (uint32_t ones = fuzz_one_in(4) ? 0x80 : 0, limit = 2u << fuzz_below(8); count--;) {
        kg_frame_put_byte(&request, (uint8_t)(ones | fuzz_below(limit)));
    }
}

/* Damages the request with these odds, if any; seals it, and sends it once or twice. */
static int send(uint32_t odds)
{
    for (int again = odds && fuzz_one_in(odds); again; again = fuzz_one_in(2)) {
        if (fuzz_one_in(6)) {
            request.length = 1 + fuzz_below(request.length);
        } else {
            request.bytes[fuzz_below(request.length)] ^= (uint8_t)(1 + fuzz_below(255));
        }
    }
    uint32_t times = odds && fuzz_one_in(16) ? 2 : 1;
    int is_request = request.length >= HEADER_BYTES && !(request.bytes[1] & KG_REPLY);
    replies = 0;
    kg_nor_refresh();
    for (uint32_t i = 0; i < times; i++) {
        kg_frame_send(&request, to_node);
    }
    fuzz_require(replies == (is_request ? times : 0) || request.length > ALWAYS_FITS,
                 "each request gets one reply");
    fuzz_require(is_spoiled || node.server.store.status == KG_OK, "the node keeps a whole model");
    if (node.server.store.active && node.server.store.fallback == KG_LATEST) {
        latest_offset = node.server.store.active->offset;
    }
    tally.replies += replies;
    return replies && last_status == KG_OK;
}

static int open_any(void *context, kg_model *model, const kg_source *source)
{
    (void)context;
    return kg_open_any(model, source);
}

static kg_state *scarce_state(void *context)
{
    return fuzz_one_in(8) ? NULL : memset(context, 0, sizeof(kg_state));
}

static void restart(const fuzz_seed *seed)
{
    static kg_port port = {KG_PORT_HOST, from_node, ticks, 1000, 0, 0};
    static kg_source source;
    static fuzz_flash flash;
    port.flash = fuzz_install_firmware();
    port.flash = fuzz_one_in(32) ? NULL : port.flash;
    port.stack_bytes = fuzz_one_in(2) ? stack_bytes : NULL;
    latest_offset = seed == builtin ? latest_offset : 0;
    held = builtin = seed;
    source = fuzz_source(&flash, seed->blob);
    source.words = fuzz_one_in(8) ? NULL : seed->blob.words;
    source.count = is_spoiled && fuzz_one_in(16) ? 0 : source.count;
    if (is_sketch) {
        static const kg_owner sketch = {
            &node.state, open_any, scarce_state, SIGNATURE, node.lines, 1, 0,
        };
        kg_server_start(&node.server, &port, &sketch, &source);
    } else {
        kg_node_start(&node, &port, &source);
    }
    const kg_slot *active = node.server.store.active;
    fuzz_require(is_spoiled || !active || node.server.store.fallback || !latest_offset ||
                     active->offset == latest_offset,
                 "the node runs the latest push, or says that it fell back");
    begin(KG_COMMAND_IDENTIFY);
    send(8);
}

void fuzz_new_board(void)
{
    fuzz_wipe_flash();
    builtin = NULL;
    next_call = clock_ticks = sequence = 0;
    is_spoiled = 0;
    is_sketch = fuzz_one_in(4);
}

static void push(const fuzz_seed *seed)
{
    fuzz_blob mutant = fuzz_mutant(&seed->blob), blob = fuzz_one_in(2) ? mutant : seed->blob;
    uint32_t bytes = 4 * blob.count, piece = 60 + fuzz_below(540);
    uint32_t damaged = fuzz_one_in(8) ? fuzz_below(bytes) : bytes;
    begin(KG_COMMAND_BEGIN);
    kg_frame_put_number(&request, bytes);
    if (is_sketch) {
        kg_frame_put_number(&request, SIGNATURE);
    }
    send(16);
    for (uint32_t at = 0; at < bytes;) {
        begin(KG_COMMAND_WRITE);
        kg_frame_put_number(&request, at);
        for (uint32_t count = piece; count && at < bytes; count--) {
            kg_frame_put_byte(&request, ((const uint8_t *)blob.words)[at++]);
        }
        send(at - damaged < piece && at > damaged ? 1 : 0);
    }
    if (is_spoiled && fuzz_one_in(2)) {
        fuzz_spoil_flash();
    }
    begin(KG_COMMAND_COMMIT);
    if (send(16)) {
        tally.switches++;
        held = seed;
    }
    free(mutant.words);
}

static void put_calls(uint32_t count)
{
    while (count--) {
        fuzz_call call = fuzz_next_call(held, &next_call);
        kg_frame_put_byte(&request, (uint8_t)call.operation);
        kg_frame_put_byte(&request, (uint8_t)call.in.count);
        for (uint32_t i = 0; i < call.in.count; i++) {
            kg_frame_put_number(&request, call.in.values[i]);
        }
    }
}

static void send_parts(void)
{
    for (uint32_t parts = 1 + fuzz_below(3), offset = 0; parts; parts--) {
        begin(KG_COMMAND_PART);
        kg_frame_put_number(&request, offset);
        uint32_t start = request.length;
        put_calls(1 + fuzz_below(fuzz_one_in(8) ? 40 : 3));
        offset += request.length - start;
        send(4);
    }
    begin(KG_COMMAND_CALL);
    send(8);
}

void fuzz_frame_case(const fuzz_seed *seeds, uint32_t count, uint32_t calm)
{
    if (is_spoiled && fuzz_one_in(200)) {
        fuzz_new_board();
    }
    if (!builtin || fuzz_one_in(calm)) {
        restart(builtin && !fuzz_one_in(8) ? builtin : seeds + fuzz_below(count));
    } else if (fuzz_one_in(is_spoiled ? calm : 2 * calm)) {
        is_spoiled = 1;
        fuzz_spoil_flash();
    } else if (fuzz_one_in(calm)) {
        push(seeds + fuzz_below(count));
    } else if (fuzz_one_in(4 * calm)) {
        begin(KG_COMMAND_REVERT);
        send(16);
    } else if (fuzz_one_in(16)) { /* Bytes that are no frame. */
        kg_frame_clear(&request);
        put_noise(fuzz_below(KG_FRAME_BYTES));
        is_noise = 1;
        replies = 0;
        for (uint32_t times = 1 + fuzz_below(3); times; times--) {
            to_node(request.bytes, request.length);
        }
        to_node((const uint8_t *)"", 1);
        is_noise = 0;
        latest_offset = replies ? 0 : latest_offset; /* By luck it was a request. */
    } else if (fuzz_one_in(16)) {
        send_parts();
    } else if (fuzz_one_in(4)) {
        uint32_t command = fuzz_below(12);
        begin(command == KG_COMMAND_REVERT ? KG_COMMAND_IDENTIFY : command);
        put_noise(fuzz_below(fuzz_one_in(8) ? KG_FRAME_BYTES : 12));
        send(8);
    } else {
        begin(fuzz_one_in(4) ? KG_COMMAND_TIME : KG_COMMAND_CALL);
        put_calls(1 + fuzz_below(fuzz_one_in(16) ? 60 : 4));
        send(2);
    }
}
