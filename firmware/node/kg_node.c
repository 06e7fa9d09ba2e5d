#include "kg_node.h"

#define SEQUENCE_BYTES 4u
#define AT_STATUS (2u + SEQUENCE_BYTES)
/* Status, count, the values, and ticks. */
#define LONGEST_ANSWER (2u + KG_NUMBER_BYTES * KG_MAX_VALUES + 5u)
/* A request starts no further call after 1/32 s, far inside any watchdog's time. */
#define TURNS_PER_SECOND 32u

static void clear_state(kg_node *node)
{
    for (uint32_t i = 0; i < KG_MAX_STATE_WORDS; i++) {
        node->state.words[i] = 0;
    }
}

void kg_node_start(kg_node *node, const kg_port *port, const kg_source *builtin)
{
    node->port = port;
    node->identified = 0;
    kg_frame_clear(&node->request);
    kg_frame_clear(&node->reply);
    kg_frame_clear(&node->parts);
    clear_state(node);
    kg_store_start(&node->store, port->flash, builtin);
}

static int identify(kg_node *node)
{
    kg_frame *reply = &node->reply;
    kg_store *store = &node->store;
    store->read_failed = 0;
    uint64_t id = kg_model_id(store->model);
    node->identified = 1;
    kg_frame_put_number(reply, node->port->kind);
    kg_frame_put_number(reply, node->port->ticks_per_second);
    kg_frame_put_number(reply, KG_BLOB_VERSION);
    kg_frame_put_number(reply, store->status == KG_OK && !id ? KG_ERROR_READ : store->status);
    kg_frame_put_number(reply, (kg_value)id);
    kg_frame_put_number(reply, kg_model_engine(store->model));
    kg_frame_put_number(reply, kg_model_bytes(store->model));
    kg_frame_put_number(reply, kg_store_room(store));
    kg_frame_put_number(reply, store->active != 0);
    kg_frame_put_number(reply, store->status == KG_OK && store->model->source.words);
    if (store->fallback) {
        kg_frame_put_number(reply, store->fallback);
    }
    return KG_OK;
}

/* Reads one call into node->in, and returns its operation. */
static uint32_t take_call(kg_node *node, kg_frame *calls)
{
    uint32_t operation = kg_frame_take_byte(calls);
    node->in.count = kg_frame_take_byte(calls);
    calls->failed |= node->in.count > KG_MAX_VALUES;
    for (uint32_t i = 0; i < node->in.count && !calls->failed; i++) {
        node->in.values[i] = kg_frame_take_number(calls);
    }
    return operation;
}

/* A failed read may have cost an engine its state. The node then acts as after a reset, so that
 * the computer rebuilds the state. An engine that keeps none has no operation 0. */
static int give_up(kg_node *node)
{
    node->in.count = 0;
    if (kg_call(node->store.model, &node->state, 0, &node->in, &node->out) != KG_ERROR_ARGUMENT) {
        clear_state(node);
        node->identified = 0;
    }
    return KG_ERROR_FLASH;
}

/* Answers calls in order while there is room and time; the host sends the rest again. */
static int answer_calls(kg_node *node, kg_frame *calls, int timed)
{
    kg_frame *reply = &node->reply;
    uint32_t (*ticks)(void) = node->port->ticks;
    uint32_t first = calls->cursor, turn = node->port->ticks_per_second / TURNS_PER_SECOND;
    do {
        take_call(node, calls); /* A request that does not parse must leave the state untouched. */
    } while (calls->cursor < calls->length && !calls->failed);
    if (calls->failed) {
        return KG_ERROR_REQUEST;
    }
    calls->cursor = first;
    node->store.read_failed = 0;
    uint32_t start = ticks();
    do {
        uint32_t operation = take_call(node, calls);
        uint32_t before = ticks();
        int status = kg_call(node->store.model, &node->state, operation, &node->in, &node->out);
        uint32_t elapsed = ticks() - before;
        if (status == KG_ERROR_READ || node->store.read_failed) {
            return give_up(node);
        }
        kg_frame_put_number(reply, status);
        kg_frame_put_byte(reply, (uint8_t)node->out.count);
        for (uint32_t i = 0; i < node->out.count; i++) {
            kg_frame_put_number(reply, node->out.values[i]);
        }
        if (timed) {
            kg_frame_put_number(reply, elapsed);
        }
    } while (calls->cursor < calls->length && kg_frame_room(reply) >= LONGEST_ANSWER &&
             ticks() - start < turn);
    return KG_OK;
}

/* The request's own calls or, if it has none, those that came in parts. */
static int call(kg_node *node, int timed)
{
    kg_frame *request = &node->request;
    kg_frame *calls = request->cursor < request->length ? request : &node->parts;
    int status = answer_calls(node, calls, timed);
    kg_frame_clear(&node->parts);
    return status;
}

static int collect_part(kg_node *node, uint32_t offset)
{
    kg_frame *request = &node->request, *parts = &node->parts;
    if (offset == 0) {
        kg_frame_clear(parts);
    }
    parts->failed |= offset != parts->length;
    while (request->cursor < request->length) {
        kg_frame_put_byte(parts, kg_frame_take_byte(request));
    }
    return parts->failed ? KG_ERROR_REQUEST : KG_OK;
}

/* The commands whose payload starts with a size or an offset. */
static int obey_sized(kg_node *node, uint32_t command)
{
    kg_frame *request = &node->request;
    uint64_t number = (uint64_t)kg_frame_take_number(request);
    if (request->failed || number >> 32) {
        return KG_ERROR_REQUEST;
    }
    if (command == KG_COMMAND_PART) {
        return collect_part(node, (uint32_t)number);
    }
    if (command == KG_COMMAND_BEGIN) {
        return kg_store_begin(&node->store, (uint32_t)number);
    }
    return kg_store_write(&node->store, (uint32_t)number, request->bytes + request->cursor,
                          request->length - request->cursor);
}

static int change_model(kg_node *node, int (*change)(kg_store *))
{
    const kg_store *store = &node->store;
    uint32_t before = store->active ? store->active->offset : KG_NO_WORD;
    int status = change(&node->store);
    if (before != (store->active ? store->active->offset : KG_NO_WORD)) {
        clear_state(node);
    }
    return status;
}

static int obey(kg_node *node, uint32_t version, uint32_t command)
{
    if (version != KG_PROTOCOL_VERSION) {
        return KG_ERROR_PROTOCOL;
    }
    if (!node->identified && command != KG_COMMAND_IDENTIFY) {
        return KG_ERROR_RESTARTED;
    }
    switch (command) {
    case KG_COMMAND_IDENTIFY:
        return identify(node);
    case KG_COMMAND_CALL:
    case KG_COMMAND_TIME:
        return call(node, command == KG_COMMAND_TIME);
    case KG_COMMAND_PART:
    case KG_COMMAND_BEGIN:
    case KG_COMMAND_WRITE:
        return obey_sized(node, command);
    case KG_COMMAND_COMMIT:
        return change_model(node, kg_store_commit);
    case KG_COMMAND_REVERT:
        return change_model(node, kg_store_revert);
    case KG_COMMAND_STACK:
        kg_frame_put_number(&node->reply, node->port->stack_bytes ? node->port->stack_bytes() : 0);
        return KG_OK;
    default:
        return KG_ERROR_COMMAND;
    }
}

static void compose_reply(kg_node *node)
{
    kg_frame *request = &node->request, *reply = &node->reply;
    uint8_t version = kg_frame_take_byte(request), command = kg_frame_take_byte(request);
    kg_frame_clear(reply);
    kg_frame_put_byte(reply, KG_PROTOCOL_VERSION);
    kg_frame_put_byte(reply, (uint8_t)(command | KG_REPLY));
    for (uint32_t i = 0; i < SEQUENCE_BYTES; i++) {
        kg_frame_put_byte(reply, kg_frame_take_byte(request));
    }
    kg_frame_put_byte(reply, 0);
    int status = obey(node, version, command);
    if (status != KG_OK) {
        reply->bytes[AT_STATUS] = (uint8_t)status;
        reply->length = AT_STATUS + 1;
    }
}

/* Whether the request is the last one again, because the host did not get the reply. */
static int is_repeat(const kg_node *node, uint32_t crc)
{
    int same = node->reply.length && crc == node->request_crc;
    for (uint32_t i = 2; i < AT_STATUS && same; i++) {
        same = node->request.bytes[i] == node->reply.bytes[i];
    }
    return same;
}

int kg_node_receive(kg_node *node, uint8_t byte)
{
    uint32_t crc;
    if (!kg_frame_receive(&node->request, byte, &crc)) {
        return 0;
    }
    /* A line that echoes brings the node's own replies back. */
    int is_request = node->request.length >= AT_STATUS && !(node->request.bytes[1] & KG_REPLY);
    if (is_request) {
        if (!is_repeat(node, crc)) {
            compose_reply(node);
            node->request_crc = crc;
        }
        kg_frame_send(&node->reply, node->port->write);
    }
    kg_frame_clear(&node->request);
    return is_request;
}
