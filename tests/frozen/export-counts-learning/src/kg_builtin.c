/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "counts_model.h"

const kg_source kg_builtin_model = {counts_blob, 0, 0, COUNTS_BLOB_WORDS};
