/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "dated_model.h"

const kg_source kg_builtin_model = {dated_blob, 0, 0, DATED_BLOB_WORDS};
