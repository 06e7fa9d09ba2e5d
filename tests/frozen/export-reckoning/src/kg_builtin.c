/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "compass_model.h"

const kg_source kg_builtin_model = {compass_blob, 0, 0, COMPASS_BLOB_WORDS};
