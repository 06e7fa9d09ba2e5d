// The base of kriglet's ESPHome components. It opens the model, publishes predictions, and takes
// frames of the serial protocol over ESPHome's API, by which a new model is pushed (uploaded).
#include "kriglet_component.h"

#include <cinttypes>
#include <vector>

#include "esphome/core/alloc_helpers.h"
#include "esphome/core/hal.h"
#include "esphome/core/helpers.h"
#include "esphome/core/log.h"
#include "kriglet_area.h"

#ifdef USE_API
#include "esphome/components/api/api_server.h"
#include "esphome/components/api/user_services.h"
#endif

namespace esphome::kriglet {

static const char *const TAG = "kriglet";
static std::vector<uint8_t> reply;  // the model's answer to the frame in hand

#ifdef USE_API
// The reply travels as the text of the action's response. That goes to the caller alone, and needs
// neither an entity nor JSON.
class FrameAction : public api::UserServiceDynamic<std::string> {
public:
    FrameAction(const char *name, KrigletComponent *component)
        : UserServiceDynamic(name, {"frame"}), component_(component)
    {
    }

protected:
    void execute(uint32_t call_id, bool, std::string frame) override
    {
        if (call_id) {
            const std::string text = component_->exchange(frame);
            api::global_api_server->send_action_response(call_id, true, StringRef(text));
            api::global_api_server->unregister_active_action_call(call_id);
        }
    }

    KrigletComponent *component_;
};
#endif

void Output::publish(const kg::Prediction &prediction) const
{
    if (outside && prediction) {  // first, for an automation on the mean to consult
        outside->publish_state(prediction.outside());
    } else if (outside) {
        outside->invalidate_state();
    }
    publish_to(std, prediction.std);
    publish_to(low, prediction.low);
    publish_to(high, prediction.high);
    publish_to(mean, prediction.mean);
}

void Reading::follow(sensor::Sensor *source, uint32_t max_age_ms)
{
    source_ = source;
    max_age_ms_ = max_age_ms;
}

void Reading::renew()
{
    renewed_ms_ = millis();
    is_stale_ = false;
}

bool Reading::is_stale()
{
    return is_stale_ |= max_age_ms_ && millis() - renewed_ms_ > max_age_ms_;
}

double Reading::value()
{
    return !is_stale() && source_ && source_->has_state() ? source_->state : NAN;
}

void KrigletComponent::set_flash(const uint32_t *reserved, uint32_t offset, uint32_t push_bytes,
                                 uint32_t journal_bytes)
{
    pushes_ = area_of(reserved, offset, push_bytes);
    journal_area_ = area_of(reserved, offset + push_bytes, journal_bytes);
    lacks_flash_ = (push_bytes && !pushes_.read) || (journal_bytes && !journal_area_.read);
}

void KrigletComponent::setup()
{
    kg_port port = {};
    port.kind = KG_PORT_ESPHOME;
    port.write = [](const uint8_t *bytes, uint32_t count) {
        reply.insert(reply.end(), bytes, bytes + count);
    };
    port.ticks = []() -> uint32_t { return micros(); };
    port.ticks_per_second = 1000000;
    port.flash = pushes_.read ? &pushes_ : nullptr;
    if (const int status = model().start(port)) {
        ESP_LOGE(TAG, "%s: the model does not open: error %d", action_, status);
    }
#ifdef USE_API
    api::global_api_server->register_user_service(new FrameAction(action_, this));
#endif
    started();
}

void KrigletComponent::dump_config()
{
    const uint64_t id = model().id();
    ESP_LOGCONFIG(TAG, "%s: model %08" PRIx32 "%08" PRIx32 "; pushing is %s", action_,
                  static_cast<uint32_t>(id >> 32), static_cast<uint32_t>(id),
                  pushes_.read ? "on" : "off");
    if (lacks_flash_) {
        ESP_LOGE(TAG, "There is no flash for pushes or state. An ESP32 gets its partition for them "
                      "only when it is flashed by cable.");
    }
}

std::string KrigletComponent::exchange(const std::string &request)
{
    if (request.size() > 2 * KG_FRAME_BYTES) {
        return "";
    }
    std::vector<uint8_t> bytes(request.size());
    bytes.resize(base64_decode(request, bytes.data(), bytes.size()));
    const uint32_t before = model().changes();
    reply.clear();
    for (const uint8_t byte : bytes) {
        if (model().receive(byte)) {
            break;
        }
    }
    if (model().changes() != before) {
        dump_config();
        model_changed();
    }
    return base64_encode(reply);
}

}  // namespace esphome::kriglet
