/* A server for any model, with memory of its own: the whole application of a port with no heap. */
#ifndef KG_NODE_H
#define KG_NODE_H

#include "kg_server.h"

#ifdef __cplusplus
extern "C" {
#endif

/* About 16 KB: make it static, not a local variable. */
typedef struct {
    kg_server server;
    kg_owner owner;
    kg_state state;
    kg_line lines[KG_LINES];
} kg_node;

/* The model compiled into the firmware; `kriglet export` writes its definition. */
extern const kg_source kg_builtin_model;

void kg_node_start(kg_node *node, const kg_port *port, const kg_source *builtin);

/* Takes one byte. If it ends a request, replies and returns 1. */
int kg_node_receive(kg_node *node, uint8_t byte);

#ifdef __cplusplus
}
#endif
#endif
