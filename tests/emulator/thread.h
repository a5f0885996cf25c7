// What a translated kernel and the machine share.
#include <stdint.h>

typedef uint8_t u8;
typedef uint16_t u16;
typedef uint32_t u32;
typedef uint64_t u64;
typedef int8_t s8;
typedef int16_t s16;
typedef int32_t s32;
typedef int64_t s64;

// Why a thread has handed control back. From SHUFFLE_BFLY on, its warp exchanges `value`.
enum Pause {
    RUNNING, DONE, BARRIER, WARP_BARRIER,
    SHUFFLE_BFLY, SHUFFLE_UP, SHUFFLE_DOWN, SHUFFLE_IDX,
    REDUCE_MAX_S32, REDUCE_MAX_U32, REDUCE_MIN_S32, REDUCE_MIN_U32, REDUCE_OR, REDUCE_ADD,
};

typedef struct {
    u64 *registers;
    const u64 *parameters;
    int program, index;
    int resume;  // where the kernel goes on
    enum Pause pause;
    u64 value, lane, clamp;  // the operands of an exchange
    u64 result;
} Thread;

#ifdef __cplusplus
extern "C" {
#endif
// `line` is a place in the source. `alignment` is that of the whole vector, for its first element.
u64 load(Thread *thread, int shared, u64 address, int size, int alignment, int line);
void store(Thread *thread, int shared, u64 address, int size, int alignment, int line, u64 value);
#ifdef __cplusplus
}
#endif
