// Takes a pass over its segment block by block, and then back over the blocks' tapes.
#pragma once

#include <optional>

#include "kalmix/detail/series/checkpoints.hpp"

namespace kalmix::detail {

template <class Pass>
class BlockRun {
 public:
  using Scalar = typename Pass::Scalar;
  using Record = typename Pass::Record;

  Pass pass;
  std::optional<Record> tapes[2];  ///< One for each thread, which the caller must make.

  explicit BlockRun(const Task<Scalar>& task) : pass(task), task_(task) {}

  const Task<Scalar>& task() const { return task_; }

  /// The pass must stand at the start of its segment. `whole_tape` keeps every step on tape 0.
  Outcome forward(const Outputs<Scalar>& out, bool whole_tape) {
    const Index first = pass.segment.first, steps = pass.segment.end;
    const bool goes_back = task_.job != Job::filter;
    const Index block =
        goes_back && !whole_tape ? block_length(steps, tapes[0]->bytes_per_step()) : steps + 1;
    checkpoints_.begin(first, block);
    for (Index t = first; t < steps; t += block) {
      const bool last_block = t + block >= steps;
      if (!last_block) checkpoints_.save(pass);
      const Outcome outcome =
          filter(pass, t, std::min(t + block, steps), out,
                 last_block && (goes_back || whole_tape) ? &*tapes[0] : nullptr);
      if (!outcome.ok()) return outcome;
    }
    return {};
  }

  /// Calls `sweep(pass, block, tape)` for each block, the last first.
  template <class Sweep>
  Outcome backward(const Outputs<Scalar>& out, const Sweep& sweep) {
    const auto record = [this](Pass& own, const Block& block) {
      return filter(own, block.first, block.end, {}, &*tapes[block.side]);
    };
    const auto go_back = [&](Pass& own, const Block& block) {
      return sweep(own, block, *tapes[block.side]);
    };
    return checkpoints_.reverse(task_, pass, out, pass.segment.end, true, record, go_back);
  }

 private:
  Outcome filter(Pass& own, Index first, Index end, const Outputs<Scalar>& out, Record* tape) {
    if (tape) tape->cover(first, end);
    for (Index t = first, chunk = task_.chunk(); t < end; t += chunk) {
      if (task_.interrupt.requested()) return {Status::interrupted, t};
      const Outcome outcome = own.run(t, std::min(t + chunk, end), out, tape);
      if (!outcome.ok()) return outcome;
    }
    return {};
  }

  Task<Scalar> task_;
  Checkpoints<Pass> checkpoints_;
};

}  // namespace kalmix::detail
