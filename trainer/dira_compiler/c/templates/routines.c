{# Each paragraph defines one function. A file gets those that it calls. #}
static inline real real_neg(real x) { return -x; }

static inline whole whole_neg(whole x) { return -x; }

static inline real real_real(whole x) { return (real)x; }

{% for kind in ("real", "whole") %}
/* A NaN in x is kept, so that it reaches the test of the control. */
static inline {{ kind }} {{ kind }}_max({{ kind }} x, {{ kind }} low) { return x < low ? low : x; }

static inline {{ kind }} {{ kind }}_min({{ kind }} x, {{ kind }} high) { return x > high ? high : x; }

static inline {{ kind }} {{ kind }}_where(whole flag, {{ kind }} a, {{ kind }} b) { return flag ? a : b; }

{% endfor %}
static inline whole whole_mod(whole x, whole n) { return n > 0 ? (x % n + n) % n : 0; }

/* A negative index counts from the end. Not even damaged memory takes one out of its table. */
static inline whole whole_within(whole index, whole length)
{
    if ((uint32_t)index < (uint32_t)length) return index;
    return index < 0 && index >= -length ? index + length : 0;
}

{% if single %}
static inline uint32_t bits_of(real x) { uint32_t bits; memcpy(&bits, &x, 4); return bits; }

static inline real from_bits(uint32_t bits) { real x; memcpy(&x, &bits, 4); return x; }

/* Rounding can take what should be zero just below it. */
static inline real real_sqrt(real x) { return sqrtf(real_max(x, 0)); }

/* exp(x) = 2^k exp(r), with |r| <= ln(2) / 2. It calls nothing, so a loop around it can be
 * vectorised. The relative error is below 4e-7. Beyond |x| = 87 it stays level. */
static inline real real_exp(real x)
{
#ifdef CTL_SCALAR
    const real level = fabsf(x) > 87 ? copysignf(87, x) : x;
#else
    const uint32_t sign = bits_of(x) & 0x80000000u, size = bits_of(x) ^ sign;
    const uint32_t beyond = 0u - (uint32_t)(size - 0x42ae0000u <= 0x7f800000u - 0x42ae0000u);
    const real level = from_bits(sign | (size & ~beyond) | (0x42ae0000u & beyond));
#endif
    /* Adding 1.5 * 2^23 rounds to a whole number, which is left in the lowest bits. */
    const uint32_t biased = bits_of(level * 1.44269504f + 12583039.0f) & 0xffu;
    const real k = (real)((whole)biased - 127);
    const real r = level - k * 0.693359375f + k * 2.12194440e-4f;
    const real rest = 0.49999232f + r * (0.16667114f + r * (0.041890118f + r * 0.008312525f));
    return (1 + r + r * r * rest) * from_bits(biased << 23);
}

/* log(2^k m) = k ln(2) + 2 atanh((m - 1) / (m + 1)), with m within sqrt(2) of 1. For x > 0.
 * The error is below 4e-7 of the result, or of 1 if that is more. x - x passes a NaN on. */
static inline real real_log(real x)
{
    const uint32_t moved = bits_of(x) + (0x3f800000u - 0x3f3504f3u);
    const real m = from_bits((moved & 0x007fffffu) + 0x3f3504f3u);
    const real s = (m - 1) / (m + 1), t = s * s;
    const real atanh_s = s + s * t * (1.0f / 3 + t * (1.0f / 5 + t * (1.0f / 7)));
    return (real)((whole)(moved >> 23) - 127) * 0.693147181f + 2 * atanh_s + (x - x);
}

/* A ratio of polynomials, fitted up to |x| = 7.5 and level beyond. The error is below 1e-6. */
static inline real real_tanh(real x)
{
#ifdef CTL_SCALAR
    const real level = x;
    if (x * x > 56.25f) return copysignf(1, x);
#else
    const whole size = (whole)(bits_of(x) & 0x7fffffffu);
    const real level = from_bits(bits_of(x) - (uint32_t)whole_max(size - 0x40f00000, 0)) + (x - x);
#endif
    const real t = level * level, t2 = t * t, t3 = t2 * t;
    const real above = 1 + 0.129680614f * t + 0.00299704641f * t2 + 1.19405907e-5f * t3;
    const real below = 1 + 0.463013322f * t + 0.0240024529f * t2 + 2.45254645e-4f * t3;
    return level * above / (below + 2.62640927e-7f * (t2 * t2));
}
{% else %}
static inline real real_sqrt(real x) { return sqrt(x); }

static inline real real_exp(real x) { return exp(x); }

static inline real real_log(real x) { return log(x); }

static inline real real_tanh(real x) { return tanh(x); }
{% endif %}

/* The first of the largest. */
static inline void find_largest(whole *best, const real *values, whole length)
{
    whole found = 0;
    real largest = values[0];
    for (whole i = 1; i < length; i++) {
        found = values[i] > largest ? i : found;
        largest = real_max(largest, values[i]);
    }
    *best = found;
}

/* A knock-out tournament: tree[node] wins the match of tree[2 node] and tree[2 node + 1]. */
static inline whole first_leaf(whole length)
{
    whole leaves = 1;
    while (leaves < length) leaves *= 2;
    return leaves;
}

static void play_matches(whole *best, whole *tree, const real *values, whole length)
{
    const whole leaves = first_leaf(length);
    for (whole i = 0; i < leaves; i++) tree[leaves + i] = whole_min(i, length - 1);
    for (whole node = leaves - 1; node > 0; node--) {
        const whole left = tree[2 * node], right = tree[2 * node + 1];
        tree[node] = left + ((right - left) & -(whole)(values[right] > values[left]));
    }
    *best = tree[1];
}

/* After one value has changed, only the matches on its way to the final are played again. */
static void replay_matches(
    whole *best, whole *tree, const real *values, const whole *changed, whole length)
{
    whole winner = whole_within(*changed, length);
    real largest = values[winner];
    for (whole node = first_leaf(length) + winner; node > 1; node >>= 1) {
        const whole rival = tree[node ^ 1];
        const whole beaten = (values[rival] > largest) | ((values[rival] == largest) & node);
        winner += (rival - winner) & -beaten;
        largest = real_max(largest, values[rival]);
        tree[node >> 1] = winner;
    }
    *best = winner;
}

/* Equal values keep their order. With vectors, it is quicker to count those that go before each. */
static inline void sort_descending(whole *order, const real *values, whole length)
{
#ifdef CTL_SCALAR
    for (whole i = 0; i < length; i++) {
        whole at = i;
        for (; at > 0 && values[order[at - 1]] < values[i]; at--) order[at] = order[at - 1];
        order[at] = i;
    }
#else
    for (whole i = 0; i < length; i++) order[i] = i; /* NaN would leave gaps */
    for (whole i = 0; i < length; i++) {
        whole rank = 0;
        for (whole k = 0; k < i; k++) rank += values[k] >= values[i];
        for (whole k = i + 1; k < length; k++) rank += values[k] > values[i];
        order[rank] = i;
    }
#endif
}

/* The same for many values: runs of 1, 2, 4 and so on are merged, between `order` and `spare`. */
static void merge_descending(whole *order, whole *spare, const real *values, whole length)
{
    whole *from = order, *to = spare;
    for (whole i = 0; i < length; i++) order[i] = i;
    for (whole run = 1; run < length; run *= 2) {
        whole *const merged = to;
        for (whole start = 0; start < length; start += 2 * run) {
            const whole middle = whole_min(start + run, length), end = whole_min(middle + run, length);
            whole left = start, right = middle, at = start;
            while (left < middle && right < end) {
                const whole overtakes = values[from[right]] > values[from[left]];
                to[at++] = from[overtakes ? right : left];
                right += overtakes;
                left += !overtakes;
            }
            while (left < middle) to[at++] = from[left++];
            while (right < end) to[at++] = from[right++];
        }
        to = from;
        from = merged;
    }
    for (whole i = 0; i < length; i++) order[i] = from[i];
}
