// Runs a translated kernel thread by thread, and checks every access to memory.
#include <algorithm>
#include <cstring>
#include <numeric>
#include <random>
#include <set>
#include <tuple>
#include <vector>

#include "thread.h"

namespace {

constexpr int WARP = 32;
constexpr int NOBODY = -1;
constexpr u64 UNSET_REGISTER = 0x7ff8dead7fc0beefULL;  // a NaN in both widths

// In the order of `FAULTS` in driver.py.
enum Fault { OUT_OF_BOUNDS, MISALIGNED, GLOBAL_RACE, SHARED_RACE, DIVERGENCE };

struct Access {
    int program = NOBODY, thread = 0;
    int barriers = 0, warp_barriers = 0;  // how many it came after
    int line = 0;
};

struct History {
    Access write, read, other_read;
};

// A tensor, or the shared memory. Its history has one entry for each `grain` of bytes.
struct Region {
    u64 start, size, grain;
    std::vector<History> history;
};

std::vector<Region> tensors;
Region shared_region;
std::vector<char> shared_memory;
int barriers;
std::vector<int> warp_barriers;
std::set<std::tuple<int, int, int>> faults;  // each with the two lines that are at odds
std::mt19937 shuffler(1);

bool unordered(const Access &earlier, const Access &now) {
    if (earlier.program == NOBODY) return false;
    if (earlier.program != now.program) return true;
    if (earlier.thread == now.thread || earlier.barriers != now.barriers) return false;
    bool same_warp = earlier.thread / WARP == now.thread / WARP;
    return !same_warp || earlier.warp_barriers == now.warp_barriers;
}

Region *region_of(bool shared, u64 address, int size) {
    auto holds = [=](const Region &r) { return address >= r.start && address + size <= r.start + r.size; };
    if (shared) return holds(shared_region) ? &shared_region : nullptr;
    auto found = std::find_if(tensors.begin(), tensors.end(), holds);
    return found == tensors.end() ? nullptr : &*found;
}

// Checks an access, and returns where its bytes are. `written` is null for a load.
char *access(Thread *thread, bool shared, u64 address, int size, int alignment, int line, const u64 *written) {
    if (shared) address &= 0xffffffff;
    if (address % alignment) faults.insert({MISALIGNED, line, line});
    Region *region = region_of(shared, address, size);
    if (!region) {
        faults.insert({OUT_OF_BOUNDS, line, line});
        return nullptr;
    }
    char *bytes = shared ? shared_memory.data() + address : reinterpret_cast<char *>(address);
    Access now{thread->program, thread->index, barriers, warp_barriers[thread->index / WARP], line};
    auto check = [&](const Access &earlier) {
        if (unordered(earlier, now)) faults.insert({shared ? SHARED_RACE : GLOBAL_RACE, line, earlier.line});
    };
    // Where threads hold copies of one value, the compiler lets them all put it in shared memory.
    bool copy = shared && written && !std::memcmp(bytes, written, size);

    u64 first = (address - region->start) / region->grain;
    u64 last = (address - region->start + size - 1) / region->grain;
    for (u64 index = first; index <= last; index++) {
        History &history = region->history[index];
        if (!copy) check(history.write);
        if (written) {
            check(history.read);
            check(history.other_read);
            history.write = now;
        } else {
            bool another = history.read.program != now.program || history.read.thread != now.thread;
            if (another) history.other_read = history.read;
            history.read = now;
        }
    }
    return bytes;
}

// The lane that a shuffle reads, by the pseudocode of shfl.sync in the PTX manual.
int source_lane(const Thread &thread, int lane) {
    int operand = thread.lane & 31;
    int segment = thread.clamp >> 8 & 31;
    int bound = (lane & segment) | (thread.clamp & 31 & ~segment);
    int source = (lane & segment) | (operand & ~segment);
    if (thread.pause == SHUFFLE_UP) return lane - operand >= bound ? lane - operand : lane;
    if (thread.pause == SHUFFLE_DOWN) source = lane + operand;
    if (thread.pause == SHUFFLE_BFLY) source = lane ^ operand;
    return source <= bound ? source : lane;
}

u32 combined(Pause how, u32 a, u32 b) {
    switch (how) {
        case REDUCE_MAX_S32: return std::max<s32>(a, b);
        case REDUCE_MAX_U32: return std::max(a, b);
        case REDUCE_MIN_S32: return std::min<s32>(a, b);
        case REDUCE_MIN_U32: return std::min(a, b);
        case REDUCE_OR: return a | b;
        default: return a + b;
    }
}

void exchange(Thread *warp) {
    if (warp->pause < REDUCE_MAX_S32) {
        for (int lane = 0; lane < WARP; lane++) warp[lane].result = warp[source_lane(warp[lane], lane)].value;
        return;
    }
    u32 total = warp->value;
    for (int lane = 1; lane < WARP; lane++) total = combined(warp->pause, total, warp[lane].value);
    for (int lane = 0; lane < WARP; lane++) warp[lane].result = total;
}

std::vector<int> shuffled(int count) {
    std::vector<int> order(count);
    std::iota(order.begin(), order.end(), 0);
    std::shuffle(order.begin(), order.end(), shuffler);
    return order;
}

// Runs a warp to its next barrier or its end. False if its lanes part ways.
bool run_warp(void (*kernel)(Thread *), Thread *warp) {
    std::vector<int> lanes = shuffled(WARP);
    while (true) {
        for (int lane : lanes) kernel(warp + lane);
        auto in_step = [=](const Thread &t) { return t.pause == warp->pause && (t.pause == DONE || t.resume == warp->resume); };
        if (!std::all_of(warp, warp + WARP, in_step)) return false;
        if (warp->pause == DONE || warp->pause == BARRIER) return true;
        if (warp->pause == WARP_BARRIER) {
            warp_barriers[warp->index / WARP]++;
        } else {
            exchange(warp);
        }
    }
}

bool run_program(void (*kernel)(Thread *), std::vector<Thread> &threads) {
    int warps = threads.size() / WARP;
    warp_barriers.assign(warps, 0);
    for (barriers = 0;; barriers++) {
        int done = 0;
        for (int index : shuffled(warps)) {
            Thread *warp = &threads[index * WARP];
            if (!run_warp(kernel, warp)) return false;
            done += warp->pause == DONE;
        }
        if (done) return done == warps;
    }
}

}  // namespace

u64 load(Thread *thread, int shared, u64 address, int size, int alignment, int line) {
    u64 value = 0;
    if (char *bytes = access(thread, shared, address, size, alignment, line, nullptr)) std::memcpy(&value, bytes, size);
    return value;
}

void store(Thread *thread, int shared, u64 address, int size, int alignment, int line, u64 value) {
    if (char *bytes = access(thread, shared, address, size, alignment, line, &value)) std::memcpy(bytes, &value, size);
}

// `regions` has the start, the size and the element size of each tensor. `report` gets three numbers
// for each fault, up to `capacity` of them. Returns their count.
extern "C" int launch(void (*kernel)(Thread *), int registers, int programs, int thread_count, int shared_size,
                      const u64 *parameters, const u64 *regions, int region_count, int *report, int capacity) {
    faults.clear();
    tensors.clear();
    for (const u64 *r = regions; r < regions + 3 * region_count; r += 3) {
        tensors.push_back({r[0], r[1], r[2], std::vector<History>(r[1] / r[2])});
    }
    std::vector<u64> register_file;
    std::vector<Thread> threads(thread_count);
    for (int program : shuffled(programs)) {
        shared_region = {0, u64(shared_size), 1, std::vector<History>(shared_size)};
        shared_memory.assign(shared_size, char(0xff));
        register_file.assign(size_t(registers) * thread_count, UNSET_REGISTER);
        for (int index = 0; index < thread_count; index++) {
            threads[index] = {&register_file[size_t(index) * registers], parameters, program, index, 0, RUNNING};
        }
        if (!run_program(kernel, threads)) faults.insert({DIVERGENCE, 0, 0});
    }
    int count = 0;
    for (auto [fault, line, other] : faults) {
        if (count == capacity) break;
        int entry[] = {fault, line, other};
        std::copy_n(entry, 3, report + 3 * count++);
    }
    return count;
}
