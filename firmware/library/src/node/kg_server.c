/* The node's side of the serial protocol. A message is a version, a command, a sequence number, (in
 * a reply) a status, and a payload. A repeated request only gets the last reply again. */
#include "kg_server.h"

#define SEQUENCE_BYTES 4u
#define AT_STATUS (2u + SEQUENCE_BYTES)
/* Status, count, the values, and ticks. */
#define LONGEST_ANSWER (2u + KG_NUMBER_BYTES * KG_MAX_VALUES + 5u)
/* A request starts no further call after 1/32 s, far inside any watchdog's time. */
#define SLICES_PER_SECOND 32u

void kg_server_start(kg_server *server, const kg_port *port, const kg_owner *owner,
                     const kg_source *builtin)
{
    server->port = port;
    server->identified = 0;
    server->state = 0;
    kg_frame_clear(&server->request);
    kg_frame_clear(&server->reply);
    kg_frame_clear(&server->parts);
    kg_store_start(&server->store, port->flash, owner, builtin);
}

static int identify(kg_server *server) /* Replies with the port, model and free room. */
{
    kg_frame *reply = &server->reply;
    kg_store *store = &server->store;
    store->read_failed = 0;
    uint64_t id = kg_model_id(store->model);
    server->identified = 1;
    kg_frame_put_number(reply, server->port->kind);
    kg_frame_put_number(reply, server->port->ticks_per_second);
    kg_frame_put_number(reply, KG_BLOB_VERSION);
    kg_frame_put_number(reply, store->status == KG_OK && !id ? KG_ERROR_READ : store->status);
    kg_frame_put_number(reply, (kg_value)id);
    kg_frame_put_number(reply, kg_model_engine(store->model));
    kg_frame_put_number(reply, kg_model_bytes(store->model));
    kg_frame_put_number(reply, kg_store_room(store));
    kg_frame_put_number(reply, store->active != 0);
    kg_frame_put_number(reply, store->status == KG_OK && store->model->source.words);
    if (store->fallback || store->owner->signature) {
        kg_frame_put_number(reply, store->fallback);
    }
    if (store->owner->signature) {
        kg_frame_put_number(reply, store->owner->signature);
    }
    return KG_OK;
}

/* Reads one call into server->in, and returns its operation. */
static uint32_t take_call(kg_server *server, kg_frame *calls)
{
    uint32_t operation = kg_frame_take_byte(calls);
    server->in.count = kg_frame_take_byte(calls);
    calls->failed |= server->in.count > KG_MAX_VALUES;
    for (uint32_t i = 0; i < server->in.count && !calls->failed; i++) {
        server->in.values[i] = kg_frame_take_number(calls);
    }
    return operation;
}

/* A failed read may have cost an engine its state. The node then acts as after a reset, so that
 * the computer rebuilds the state. An engine that keeps none has no operation 0. */
static int fail_read(kg_server *server)
{
    server->in.count = 0;
    int status = kg_call(server->store.model, server->state, 0, &server->in, &server->out);
    if (status != KG_ERROR_ARGUMENT) {
        server->state = 0;
        server->identified = 0;
    }
    return KG_ERROR_FLASH;
}

/* Answers calls in order while there is room and time; the host sends the rest again. */
static int answer_calls(kg_server *server, kg_frame *calls, int timed)
{
    kg_frame *reply = &server->reply;
    uint32_t (*ticks)(void) = server->port->ticks;
    uint32_t first = calls->cursor, slice = server->port->ticks_per_second / SLICES_PER_SECOND;
    do {
        take_call(server, calls); /* A request that does not parse must leave the state untouched. */
    } while (calls->cursor < calls->length && !calls->failed);
    if (calls->failed) {
        return KG_ERROR_REQUEST;
    }
    const kg_owner *owner = server->store.owner;
    if (!server->state && !(server->state = owner->fresh_state(owner->context))) {
        return KG_ERROR_MEMORY;
    }
    calls->cursor = first;
    server->store.read_failed = 0;
    uint32_t start = ticks();
    do {
        uint32_t operation = take_call(server, calls);
        uint32_t before = ticks();
        int status =
            kg_call(server->store.model, server->state, operation, &server->in, &server->out);
        if (status == KG_ERROR_ARGUMENT && owner->other_call) {
            status = owner->other_call(server->store.model, operation, &server->in, &server->out);
        }
        uint32_t elapsed = ticks() - before;
        if (status == KG_ERROR_READ || server->store.read_failed) {
            return fail_read(server);
        }
        kg_frame_put_number(reply, status);
        kg_frame_put_byte(reply, (uint8_t)server->out.count);
        for (uint32_t i = 0; i < server->out.count; i++) {
            kg_frame_put_number(reply, server->out.values[i]);
        }
        if (timed) {
            kg_frame_put_number(reply, elapsed);
        }
    } while (calls->cursor < calls->length && kg_frame_room(reply) >= LONGEST_ANSWER &&
             ticks() - start < slice);
    return KG_OK;
}

/* The request's own calls or, if it has none, those that came in parts. */
static int call(kg_server *server, int timed)
{
    kg_frame *request = &server->request;
    kg_frame *calls = request->cursor < request->length ? request : &server->parts;
    int status = answer_calls(server, calls, timed);
    kg_frame_clear(&server->parts);
    return status;
}

static int collect_part(kg_server *server, uint32_t offset) /* of a long call */
{
    kg_frame *request = &server->request, *parts = &server->parts;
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
static int dispatch_sized(kg_server *server, uint32_t command)
{
    kg_frame *request = &server->request;
    uint64_t number = (uint64_t)kg_frame_take_number(request);
    if (request->failed || number >> 32) {
        return KG_ERROR_REQUEST;
    }
    if (command == KG_COMMAND_PART) {
        return collect_part(server, (uint32_t)number);
    }
    if (command == KG_COMMAND_BEGIN) {
        return kg_store_begin(&server->store, (uint32_t)number, kg_frame_take_number(request));
    }
    return kg_store_write(&server->store, (uint32_t)number, request->bytes + request->cursor,
                          request->length - request->cursor);
}

/* Commits or reverts an upload. If another model is then in use, the engine's state is dropped. */
static int change_model(kg_server *server, int (*change)(kg_store *))
{
    const kg_store *store = &server->store;
    uint32_t before = store->active ? store->active->offset : KG_NO_WORD;
    int status = change(&server->store);
    if (before != (store->active ? store->active->offset : KG_NO_WORD)) {
        server->state = 0;
    }
    return status;
}

static int dispatch(kg_server *server, uint32_t version, uint32_t command)
{
    if (version != KG_PROTOCOL_VERSION) {
        return KG_ERROR_PROTOCOL;
    }
    if (!server->identified && command != KG_COMMAND_IDENTIFY) {
        return KG_ERROR_RESTARTED;
    }
    switch (command) {
    case KG_COMMAND_IDENTIFY:
        return identify(server);
    case KG_COMMAND_CALL:
    case KG_COMMAND_TIME:
        return call(server, command == KG_COMMAND_TIME);
    case KG_COMMAND_PART:
    case KG_COMMAND_BEGIN:
    case KG_COMMAND_WRITE:
        return dispatch_sized(server, command);
    case KG_COMMAND_COMMIT:
        return change_model(server, kg_store_commit);
    case KG_COMMAND_REVERT:
        return change_model(server, kg_store_revert);
    case KG_COMMAND_STACK:
        kg_frame_put_number(&server->reply,
                            server->port->stack_bytes ? server->port->stack_bytes() : 0);
        return KG_OK;
    default:
        return KG_ERROR_COMMAND;
    }
}

static void compose_reply(kg_server *server)
{
    kg_frame *request = &server->request, *reply = &server->reply;
    uint8_t version = kg_frame_take_byte(request), command = kg_frame_take_byte(request);
    kg_frame_clear(reply);
    kg_frame_put_byte(reply, KG_PROTOCOL_VERSION);
    kg_frame_put_byte(reply, (uint8_t)(command | KG_REPLY));
    for (uint32_t i = 0; i < SEQUENCE_BYTES; i++) {
        kg_frame_put_byte(reply, kg_frame_take_byte(request));
    }
    kg_frame_put_byte(reply, 0);
    int status = dispatch(server, version, command);
    if (status != KG_OK) {
        reply->bytes[AT_STATUS] = (uint8_t)status;
        reply->length = AT_STATUS + 1;
    }
}

/* Whether the request is the last one again, because the host did not get the reply. */
static int is_repeat(const kg_server *server, uint32_t crc)
{
    int same = server->reply.length && crc == server->request_crc;
    for (uint32_t i = 2; i < AT_STATUS && same; i++) {
        same = server->request.bytes[i] == server->reply.bytes[i];
    }
    return same;
}

int kg_server_receive(kg_server *server, uint8_t byte)
{
    uint32_t crc;
    if (!kg_frame_receive(&server->request, byte, &crc)) {
        return 0;
    }
    /* A line that echoes brings the node's own replies back. */
    int is_request = server->request.length >= AT_STATUS && !(server->request.bytes[1] & KG_REPLY);
    if (is_request) {
        if (!is_repeat(server, crc)) {
            compose_reply(server);
            server->request_crc = crc;
        }
        kg_frame_send(&server->reply, server->port->write);
    }
    kg_frame_clear(&server->request);
    return is_request;
}
