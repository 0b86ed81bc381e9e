// Counts a kernel's memory traffic. Lanes do not run in step here, so a request is taken to be the
// n-th time since its warp last met that each lane reaches one load, store or atomic of g++'s code.
#include <cstdint>
#include <map>
#include <set>
#include <tuple>
#include <vector>

struct Traffic {
  // In the order of kernels.TRAFFIC.
  enum { REQUESTS, SHARED_REQUESTS, SECTORS, ATOMICS, SHARED_ATOMICS, SHUFFLES, COUNT };
  bool is_on = false;
  uint64_t totals[COUNT] = {};
  std::map<std::tuple<unsigned, unsigned, void*>, unsigned> visits;
  std::map<std::tuple<unsigned, unsigned, void*, unsigned>, std::set<uint64_t>> requests;

  // `meeting` numbers the lane's barriers and shuffles; `place` tells arrays and offsets apart.
  void note(unsigned thread, unsigned meeting, void* site, uint64_t place, bool shared, bool atomic) {
    const unsigned visit = visits[{thread, meeting, site}]++;
    auto [request, is_new] = requests.try_emplace({thread / 32, meeting, site, visit});
    totals[shared ? SHARED_REQUESTS : REQUESTS] += is_new;
    totals[SECTORS] += !shared && request->second.insert(place / 32).second;
    totals[shared ? SHARED_ATOMICS : ATOMICS] += atomic;
  }

  void close_block() { visits.clear(), requests.clear(); }
};
