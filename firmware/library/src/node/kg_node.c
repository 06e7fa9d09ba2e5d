/* Sets up the serial server of kriglet's own firmware, to run any kind of model in static memory.
 * An "overlay" is code that the bare-metal port copies into RAM only when it is needed. */
#include "kg_node.h"

/* An emulated node may be built around the runtime of an older export. */
#if KG_BLOB_VERSION >= 3
#include "kg_field.h"

extern int (*const kg_drift_entry)(const kg_model *, uint32_t, const kg_values *, kg_values *);

/* kg_drift_call by a pointer, and only for a regressor: it may lie in those engines' overlay. */
static int drift_call(const kg_model *model, uint32_t operation, const kg_values *in, kg_values *out)
{
    int is_regressor = model->engine == &kg_field_engine || model->engine == &kg_layered_engine;
    return is_regressor ? kg_drift_entry(model, operation, in, out) : KG_ERROR_ARGUMENT;
}
#else
#define drift_call 0
#endif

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
    node->owner.other_call = drift_call;
    kg_server_start(&node->server, port, &node->owner, builtin);
}

int kg_node_receive(kg_node *node, uint8_t byte)
{
    return kg_server_receive(&node->server, byte);
}
