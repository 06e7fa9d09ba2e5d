// The node on the ESP8266 Arduino core, 3.0 or later. It takes a model of any family, in all the
// flash that the sketch leaves. Wi-Fi stays off.
#include <KrigletNode.h>

#include "kg_node.h"

static kg::Node<kg::AnyModel> node(kg_builtin_model);

void setup()
{
    Serial.begin(KG_BAUD);
    node.begin(Serial, kg::all_free_flash());
}

void loop()
{
    node.poll();
}
