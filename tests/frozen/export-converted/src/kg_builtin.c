/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "model_model.h"

const kg_source kg_builtin_model = {model_blob, 0, 0, MODEL_BLOB_WORDS};
