#include "kg_node.h"

static int open_any(void *context, kg_model *model, const kg_source *source)
{
    (void)context;
    return kg_open_any(model, source);
}

static kg_state *fresh_state(void *context)
{
    kg_node *node = context;
    for (uint32_t i = 0; i < KG_MAX_STATE_WORDS; i++) {
        node->state.words[i] = 0;
    }
    return &node->state;
}

void kg_node_start(kg_node *node, const kg_port *port, const kg_source *builtin)
{
    node->owner.context = node;
    node->owner.open = open_any;
    node->owner.fresh_state = fresh_state;
    node->owner.signature = 0;
    node->owner.lines = node->lines;
    node->owner.line_count = KG_LINES;
    kg_server_start(&node->server, port, &node->owner, builtin);
}

int kg_node_receive(kg_node *node, uint8_t byte)
{
    return kg_server_receive(&node->server, byte);
}
