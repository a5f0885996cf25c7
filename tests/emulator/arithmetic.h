// The arithmetic that translated kernels call. Registers hold bits, whatever their type.
#include <math.h>

#include "thread.h"

typedef union { u32 bits; float value; } Single;
typedef union { u64 bits; double value; } Double;

static float as_f32(u64 bits) { return (Single){.bits = bits}.value; }
static double as_f64(u64 bits) { return (Double){.bits = bits}.value; }
static u64 from_f32(float value) { return (Single){.value = value}.bits; }
static u64 from_f64(double value) { return (Double){.value = value}.bits; }

// The hardware's approximations, as an error of up to one unit in the last place.
static float roughly(float x) {
    u32 bits = from_f32(x);
    int is_power_of_two = (bits & 0x7fffff) == 0;
    if (!isnormal(x) || is_power_of_two) return x;
    int error = (int)((bits * 2654435761u >> 16) % 3) - 1;
    return as_f32(bits + error);
}

static float rough_root(float x) {
    return roughly(sqrtf(fabsf(x) < 0x1p-126f ? copysignf(0, x) : x));
}

// div.full scales a divisor whose reciprocal would leave the normal range.
static float rough_quotient(float a, float b) {
    float scale = fabsf(b) > 0x1p126f ? 0.25f : fabsf(b) < 0x1p-126f ? 0x1p24f : 1;
    return (scale * a) * roughly(1 / (scale * b));
}

// Each digit of the selector picks a byte of the pair, or with its top bit, that byte's sign.
static u32 permute(u32 low, u32 high, u32 selector) {
    u64 pair = (u64)high << 32 | low;
    u32 result = 0;
    for (int place = 0; place < 4; place++) {
        u32 digit = selector >> 4 * place & 15;
        u32 byte = pair >> 8 * (digit & 7) & 255;
        if (digit & 8) byte = byte & 128 ? 255 : 0;
        result |= byte << 8 * place;
    }
    return result;
}
