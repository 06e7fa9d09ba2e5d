// A model that a computer can test ("verify") and replace ("push") while the firmware uses it.
// Sketches use it through KrigletNode.h. It needs C++11 and calloc, and no C++ library.
#ifndef KG_MODEL_CLASS_H
#define KG_MODEL_CLASS_H

#include <stdlib.h>

#include "node/kg_server.h"

namespace kg {

// The model that is compiled in. `kriglet export` writes one in lib/node.
struct Builtin {
    const uint32_t *words;
    uint32_t count;
    uint32_t signature;  // Of its inputs' and outputs' names. With 0, a push may bring any.
};

// An answer in the units of the training table. Without one, the numbers are NaN.
struct Prediction {
    int status = KG_ERROR_ENGINE;  // KG_OK, flags, or an error.
    double mean = __builtin_nan(""), std = __builtin_nan("");
    double low = __builtin_nan(""), high = __builtin_nan("");  // The 95 % interval.

    explicit operator bool() const { return status >= 0 && !(status & KG_ELSEWHERE); }

    // Whether an input lay beyond the training data. A model with a trend extrapolates there, with
    // a wider interval. A map answers as at its edge, and its `std` is too small.
    bool outside() const { return *this && (status & KG_OUTSIDE); }

    // Whether it lay beyond where the trend reaches too, so that the answer has stopped following.
    bool saturated() const { return *this && (status & KG_SATURATED); }

    // How many deviations a reading lies above the mean.
    double surprise(double reading) const { return (reading - mean) / std; }
};

// value * 10^decimals, or NaN if the decimals could not be read.
inline double shifted(double value, int64_t decimals)
{
    const int64_t places = decimals < 0 ? -decimals : decimals;
    double factor = places <= 308 ? 1 : __builtin_nan("");
    for (int64_t i = 0; i < places && places <= 308; i++) {
        factor *= 10;
    }
    return decimals < 0 ? value / factor : value * factor;
}

inline double from_ticks(kg_value ticks, int32_t decimals)  // Ticks are value * 10^decimals.
{
    return shifted(static_cast<double>(ticks), -static_cast<int64_t>(decimals));
}

// Rounds value * 10^decimals. KG_ERROR_ARGUMENT for NaN and infinity, a driver's failed reading.
inline int to_ticks(double value, int32_t decimals, kg_value *ticks)
{
    const double most = 4611686018427387904.0, scaled = shifted(value, decimals);  // 2^62
    if (!__builtin_isfinite(value)) {
        return KG_ERROR_ARGUMENT;
    }
    if (__builtin_isnan(scaled)) {
        return KG_ERROR_READ;
    }
    const double held = scaled > most ? most : scaled < -most ? -most : scaled;
    *ticks = static_cast<kg_value>(held + (held < 0 ? -0.5 : 0.5));
    return KG_OK;
}

// The model in use, and the server that verifies and replaces it. It takes about 3.5 KB. An
// engine's state, and a cache for unmapped flash, come from the heap when they are needed.
class Model {
public:
    Model(const Model &) = delete;
    Model &operator=(const Model &) = delete;

    // Opens the latest model that was pushed, or else the built-in one. Returns KG_OK or an error.
    int start(const kg_port &port)
    {
        port_ = port;
        if (port.flash) {
            flash_ = *port.flash;
            port_.flash = &flash_;
        }
        if (port.flash && flash_.unmapped.end > flash_.unmapped.start && owner_.lines == &line_) {
            if (void *lines = calloc(KG_LINES, sizeof(kg_line))) {
                owner_.lines = static_cast<kg_line *>(lines);
                owner_.line_count = KG_LINES;
            }
        }
        kg_server_start(&server_, &port_, &owner_, &builtin_);
        notice_change();
        return server_.store.status;
    }

    // Takes a byte from the computer. If it ends a request, replies and returns true.
    bool receive(uint8_t byte)
    {
        if (!server_.port || !kg_server_receive(&server_, byte)) {
            return false;
        }
        if (server_.store.model != in_use_) {
            notice_change();
        }
        return true;
    }

    // The model in use, for the C functions. Ask again for each call: a push moves it.
    const kg_model *model()
    {
        server_.store.read_failed = 0;
        return in_use_;
    }

    // As `kriglet export` prints it; 0 if no model is open.
    uint64_t id() { return kg_model_id(model()); }

    // Goes up with each change of model, after which a state of your own must start afresh.
    uint32_t changes() const { return changes_; }

protected:
    explicit Model(const Builtin &builtin)
        : builtin_{builtin.words, nullptr, nullptr, builtin.count},
          owner_{this, open_for, fresh_state_for, builtin.signature, &line_, 1, nullptr}
    {
    }

    ~Model()
    {
        free(verify_state_);
        if (owner_.lines != &line_) {
            free(owner_.lines);
        }
    }

    // Opens a blob, if it is one that the firmware's calls can use.
    virtual int open(kg_model *, const kg_source *) { return KG_ERROR_ENGINE; }
    virtual void changed() {}

    // Sets the handler of protocol operations that are not the engine's, such as the drift filter's.
    void serve(decltype(kg_owner::other_call) call) { owner_.other_call = call; }

private:
    void notice_change()
    {
        in_use_ = server_.store.model;
        free(verify_state_);
        verify_state_ = nullptr;
        changes_++;
        changed();
    }

    static int open_for(void *context, kg_model *model, const kg_source *source)
    {
        return static_cast<Model *>(context)->open(model, source);
    }

    static kg_state *fresh_state_for(void *context)
    {
        Model *self = static_cast<Model *>(context);
        const uint32_t bytes = kg_state_bytes(self->server_.store.model);
        free(self->verify_state_);
        self->verify_state_ = calloc(1, bytes ? bytes : 1);
        return static_cast<kg_state *>(self->verify_state_);
    }

    kg_source builtin_;
    kg_owner owner_;
    kg_port port_{};
    kg_flash flash_{};
    kg_line line_{};
    kg_server server_{};
    const kg_model *in_use_ = &server_.store.builtin;
    void *verify_state_ = nullptr;  // What `verify` works on, apart from the firmware's own.
    uint32_t changes_ = 0;
};

// A model of one engine, to use through its C functions and model().
template <const kg_engine &ENGINE>
class ModelOf : public Model {
public:
    explicit ModelOf(const Builtin &builtin) : Model(builtin) {}

protected:
    int open(kg_model *model, const kg_source *source) override
    {
        return kg_open(model, source, &ENGINE);
    }
};

// A model of any family. It links every engine.
class AnyModel : public Model {
public:
    explicit AnyModel(const kg_source &source) : Model({source.words, source.count, 0}) {}

protected:
    int open(kg_model *model, const kg_source *source) override
    {
        return kg_open_any(model, source);
    }
};

}  // namespace kg

#endif
