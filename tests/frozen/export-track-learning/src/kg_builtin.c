/* Tells the node application which model is compiled in. Written by kriglet. */
#include "kg_node.h"
#include "tag_model.h"

const kg_source kg_builtin_model = {tag_blob, 0, 0, TAG_BLOB_WORDS};
