/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "frozen_model.h"

const kg_source kg_builtin_model = {frozen_blob, 0, 0, FROZEN_BLOB_WORDS};
