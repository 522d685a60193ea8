// The bank, by the size of its tracks.
#include "kalmix/detail/fast/track_lanes.hpp"
#include "runtime/entry.hpp"

namespace kalmix::runtime {

std::unique_ptr<Bank> make_bank(Index n) {
  if (n <= 4) return std::make_unique<TrackLanes<4>>(n);
#if !defined(KALMIX_FEW_SIZES)
  if (n <= 6) return std::make_unique<TrackLanes<6>>(n);
  if (n <= 8) return std::make_unique<TrackLanes<8>>(n);
  if (n <= 10) return std::make_unique<TrackLanes<10>>(n);
#endif
  return std::make_unique<TrackByTrack>(n);
}

}  // namespace kalmix::runtime
