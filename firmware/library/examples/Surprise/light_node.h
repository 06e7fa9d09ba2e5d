// The model "light" (tree) for an Arduino sketch, written by kriglet.
// KrigletNode.h has begin(), poll() and wait(). Export again instead of editing.
#ifndef LIGHT_NODE_H
#define LIGHT_NODE_H

#include <KrigletNode.h>

#include "light_model.h"

class light_node : public kg::Node<kg::Regressor> {
public:
    light_node() : Node({light_blob, LIGHT_BLOB_WORDS, 756585729u}, 1, 1) {}

    // In the units of the training table:
    //   minute_: "minute"
    // It predicts "light".
    kg::Prediction predict(double minute_)
    {
        const double inputs[] = {minute_};
        return predict_from(inputs);
    }
};

#endif
