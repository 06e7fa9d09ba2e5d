/* Answers the serial protocol with whichever model it holds.
 * A port supplies a way to write, a clock and a flash, and feeds it every byte that arrives. */
#ifndef KG_SERVER_H
#define KG_SERVER_H

#include "kg_frame.h"
#include "kg_store.h"

#ifdef __cplusplus
extern "C" {
#endif

#define KG_PROTOCOL_VERSION 1
#define KG_BAUD 115200u

enum { KG_PORT_HOST = 1, KG_PORT_QEMU, KG_PORT_ARDUINO, KG_PORT_BARE_METAL, KG_PORT_ESPHOME };

enum {
    KG_COMMAND_IDENTIFY = 1,
    KG_COMMAND_CALL = 2,
    KG_COMMAND_TIME = 3,
    KG_COMMAND_PART = 4,
    KG_COMMAND_BEGIN = 5,
    KG_COMMAND_WRITE = 6,
    KG_COMMAND_COMMIT = 7,
    KG_COMMAND_REVERT = 8,
    KG_COMMAND_STACK = 9,
    KG_REPLY = 0x80
};

/* Why a request was refused; they continue the errors of kriglet.h. */
enum {
    KG_ERROR_PROTOCOL = -16,  /* Another protocol version. */
    KG_ERROR_COMMAND = -17,   /* An unknown command. */
    KG_ERROR_REQUEST = -18,   /* The request does not parse. */
    KG_ERROR_RESTARTED = -19, /* The node has not been identified since it started. */
    KG_ERROR_MEMORY = -24     /* There is no RAM for the engine's state. */
};

typedef struct {
    uint32_t kind;
    kg_write write;
    uint32_t (*ticks)(void);
    uint32_t ticks_per_second;
    const kg_flash *flash;         /* NULL if models cannot be pushed. */
    uint32_t (*stack_bytes)(void); /* The most used so far; NULL if unknown. */
} kg_port;

/* About 3 KB. */
typedef struct {
    const kg_port *port;
    int identified;
    uint32_t request_crc; /* Of the request that `reply` answers. */
    kg_frame request, reply;
    kg_frame parts; /* A call that is too long for one request. */
    kg_values in, out;
    kg_state *state; /* The computer's own. NULL until a call needs it. */
    kg_store store;
} kg_server;

/* All three must outlive the server. */
void kg_server_start(kg_server *server, const kg_port *port, const kg_owner *owner,
                     const kg_source *builtin);

/* Takes one byte. If it ends a request, replies and returns 1. */
int kg_server_receive(kg_server *server, uint8_t byte);

#ifdef __cplusplus
}
#endif
#endif
