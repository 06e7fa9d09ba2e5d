// Sends a sensor's steps over a line that loses, repeats, delays and cuts messages, and mixes in
// another sensor's. No entry may ever be wrong, and one whole message must make up for any loss.
#include <cassert>
#include <random>

#include "kriglet_ledger.h"

using namespace esphome::kriglet;

static Entry truth(int64_t step)
{
    return step % 11 ? Entry{float(step % 1013) - 100.25f, float(1 + step % 4) / 4} : Entry{};
}

static bool is_true(const Ledger &ledger, int64_t step)
{
    const Entry found = ledger.at(step, 1), right = truth(step);
    return found.share == right.share && (found.value == right.value || !right.share);
}

int main()
{
    const uint32_t key = 7;
    const int64_t first = (int64_t{3} << 24) - 1000;  // The number on the wire wraps round.
    std::mt19937 chance;
    std::vector<Message> sent;
    Ledger own, heard;
    Listener listener(key);
    own.resize(1);
    heard.resize(2);
    const auto deliver = [&](const Message::Words &words, int from, int to) {
        Message message;
        for (int at = from; at < to; at++) {
            const bool is_whole = listener.take(words[at], heard.last(), &message);
            for (int i = 0; is_whole && i < Message::STEPS; i++) {
                heard.enter(message.last + 1 - Message::STEPS + i, 1, message.entries[i]);
            }
        }
    };
    for (int64_t step = first; step < first + 2000; step++) {
        own.move_to(step);
        own.enter(step, 0, truth(step));
        sent.push_back(own.message(0));
        heard.move_to(step - chance() % 2);  // It may not have finished the step yet.
        for (int packet = 0; packet < 8; packet++) {
            const size_t age = chance() % std::min<size_t>(sent.size(), 10);
            Message message = sent[sent.size() - 1 - age];
            const bool is_another = chance() % 4 == 0, is_first_part = chance() % 2;
            message.entries[3] = is_another ? Entry{5, 2} : message.entries[3];
            const int cut = chance() % 2 ? 1 + chance() % (Message::WORDS - 1) : Message::WORDS;
            deliver(message.words(key + is_another), is_first_part ? 0 : cut,
                    is_first_part ? cut : Message::WORDS);
        }
        heard.move_to(step);
        const bool is_repaired = step % Message::STEPS == 0 && step >= first + Message::STEPS;
        deliver(sent.back().words(key), 0, is_repaired ? Message::WORDS : 0);
        for (int64_t row = heard.first(); row <= step; row++) {
            assert(is_true(heard, row) || (!is_repaired && !heard.at(row, 1).share));
            assert(!heard.at(row, 0).share);
        }
    }
    // The message itself, which nodes of different versions must agree on.
    assert(Message({480000, {{{1, 1}, {}, {3, 0.5}, {4, 1}, {5, 1}, {6, 1}}}}).words(key)[13] == 12353315);
}
