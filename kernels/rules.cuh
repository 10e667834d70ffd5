// The shrinkage rules and penalties that gpudeconv/backends/rules.py defines.

enum Shrinkage { KEEP, SOFT, GARROTE, HARD, LINEAR, CONVEX_POWER, CONCAVE_POWER, WIENER, HYPERBOLIC };

template <typename T>
__device__ T raised(T w, T power) {
    return exp2(log2(fabs(w) + T(1e-12)) * power);
}

template <typename T>
__device__ T shrunk(int kind, T w, T guide, T t, T power) {
    switch (kind) {
        case SOFT: return w - fmin(fmax(w, -t), t);
        case GARROTE: return w - w * (t * t) / fmax(w * w, fmax(t * t, T(1e-12)));
        case HARD: return fabs(w) > t ? w : T(0);
        case LINEAR: return w / (1 + t);
        case CONVEX_POWER: {
            const T spread = raised(guide, 2 - power);
            return w * spread / (spread + t * power);
        }
        case CONCAVE_POWER: {
            const T cut = t * power * raised(guide, power - 1);
            return w - fmin(fmax(w, -cut), cut);
        }
        case WIENER: return w * (guide * guide) / (guide * guide + (t * t + T(1e-12)));
        case HYPERBOLIC: return w - w * t / sqrt(w * w + (t * t + T(1e-12)));
        default: return w;
    }
}

template <typename T>
__device__ T penalty_of(int kind, T w, T t, T power) {
    switch (kind) {
        case SOFT: return t * fabs(w);
        case GARROTE: {
            const T u = fabs(w) / (2 * t + T(1e-12));
            const T grown = u + sqrt(u * u + 1);
            return t * t * (log(grown) + u / grown);
        }
        case LINEAR: return t / 2 * w * w;
        case CONVEX_POWER:
        case CONCAVE_POWER: return t * fabs(w) * raised(w, power - 1);
        default: return 0;
    }
}

// BOA's update of one coefficient, written over its previous value. Returns the new value's penalty.
template <typename T>
__device__ T update_coefficient(T push, T current, T& previous, T momentum, int kind, T t, T power) {
    const T ahead = current + momentum * (current - previous);
    const T updated = shrunk(kind, ahead + push, ahead, t, power);
    previous = updated;
    return penalty_of(kind, updated, t, power);
}
