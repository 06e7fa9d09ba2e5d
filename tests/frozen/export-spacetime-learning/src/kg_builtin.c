/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "spacetime_model.h"

const kg_source kg_builtin_model = {spacetime_blob, 0, 0, SPACETIME_BLOB_WORDS};
