// CuPy's kernels. kernels.py launches them, and defines the names in capitals that are not defined here.
// Each implements a `fusable` Python function, which documents the result and is the reference in tests.
// All whole-number arguments are 64 bits wide. Arrays are in row-major order unless their strides are given.

typedef long long whole;
#if BITS == 64
typedef double real;
typedef unsigned long long word;
#define EPS 2.220446049250313e-16
#define TINY 2.2250738585072014e-308
#define ROOT_OF_HUGE 1.3407807929942596e154
#define MAX_EXPONENT 1024
#define ndtr normcdf
#define ndtri normcdfinv
#else
typedef float real;
typedef unsigned int word;
#define EPS 1.1920929e-7f
#define TINY 1.17549435e-38f
#define ROOT_OF_HUGE 1.8446743e19f
#define MAX_EXPONENT 128
#define ndtr normcdff
#define ndtri normcdfinvf
#endif
#define ENDLESS ((real)__int_as_float(0x7f800000))
#define ALL_ZERO ((real)-1048576)

#define KERNEL extern "C" __global__ void
#define EACH(i, count) \
    for (whole i = (whole)blockIdx.x * blockDim.x + threadIdx.x; i < (count); i += (whole)gridDim.x * blockDim.x)
#define EACH_BLOCK(i, count) for (whole i = blockIdx.x; i < (count); i += gridDim.x)
#define EACH_IN_BLOCK(i, start, stop) for (whole i = (start) + threadIdx.x; i < (stop); i += blockDim.x)

// Unlike fmax and fmin, these keep a NaN.
template <typename T> __device__ inline T larger(T a, T b) { return a > b || a != a ? a : b; }
template <typename T> __device__ inline T smaller(T a, T b) { return a < b || a != a ? a : b; }
__device__ inline real clip(real x, real low, real high) { return smaller(larger(x, low), high); }
__device__ inline bool is_finite(real x) { return fabs(x) < ENDLESS; }

struct Sum { __device__ double operator()(double a, double b) const { return a + b; } };
struct Most { __device__ double operator()(double a, double b) const { return larger(a, b); } };

// Every thread of the block must call it, and each gets the result.
template <typename Join> __device__ double over_block(double value, Join join) {
    __shared__ double values[THREADS];
    values[threadIdx.x] = value;
    __syncthreads();
    for (unsigned int half = blockDim.x / 2; half; half /= 2) {
        if (threadIdx.x < half) values[threadIdx.x] = join(values[threadIdx.x], values[threadIdx.x + half]);
        __syncthreads();
    }
    value = values[0];
    __syncthreads();
    return value;
}

// Points

__device__ inline word threefry_word(unsigned int key0, unsigned int key1, unsigned int counter) {
    const unsigned int keys[3] = {key0, key1, key0 ^ key1 ^ 0x1BD11BDAu};
    const int rotations[8] = {13, 15, 26, 6, 17, 29, 16, 24};
    unsigned int left = key0, right = counter + key1;
#pragma unroll
    for (int group = 1; group <= 5; group++) {
#pragma unroll
        for (int i = 0; i < 4; i++) {
            const int rotation = rotations[(group - 1) % 2 * 4 + i];
            left += right;
            right = ((right << rotation) | (right >> (32 - rotation))) ^ left;
        }
        left += keys[group % 3];
        right += keys[(group + 1) % 3] + group;
    }
    return BITS == 64 ? ((word)left << 20) | (right >> 12) : left >> 9;
}

__device__ inline real unit_float(word bits) { return ((real)bits + (real)0.5) * EPS; }

KERNEL random_words(whole key0, whole key1, whole count, word* words) {
    EACH(i, count) words[i] = threefry_word(key0, key1, i);
}

KERNEL random_floats(whole key0, whole key1, whole count, real* floats) {
    EACH(i, count) floats[i] = unit_float(threefry_word(key0, key1, i));
}

KERNEL flipped(const word* words, const word* columns, whole bits, whole nets, whole length, word* result) {
    EACH(i, nets * length) {
        word value = words[i];
        for (int digit = 0; bits >> digit; digit++)
            if ((bits >> digit) & 1) value ^= columns[digit * nets + i / length];
        result[i] = value;
    }
}

KERNEL outer_points(const word* coarse, const word* fine, whole count, whole slow_bits, whole fast_bits, real* points) {
    EACH(i, count) {
        const whole net = i >> (slow_bits + fast_bits), within = i & (((whole)1 << fast_bits) - 1);
        points[i] = unit_float(coarse[i >> fast_bits] ^ fine[(net << fast_bits) + within]);
    }
}

// Quantile maps

// About one float spacing at a finite end of an interval, to keep points strictly inside it.
__device__ inline real one_float(real end) { return is_finite(end) ? fabs(end) * EPS + TINY : (real)0; }

KERNEL quantiles(whole family, const real* u, const real* first, whole first_step, const real* second,
                 whole second_step, whole dimension, whole rows, real* x) {
    for (whole axis = 0; axis < dimension; axis++) {
        const real a = first[axis * first_step], b = second[axis * second_step];
        const real low = smaller(a, b) + one_float(smaller(a, b)), high = larger(a, b) - one_float(larger(a, b));
        EACH(row, rows) {
            const whole i = axis * rows + row;
            if (family == 0) x[i] = clip(a + (b - a) * u[i], low, high);
            else if (family == 1) x[i] = a + b * ndtri(u[i]);
            else if (family == 2) x[i] = exp(a + b * ndtri(u[i]));
            else if (family == 3) x[i] = log1p(-u[i]) / -a;
            else {
                const real tail = clip(ndtr(-fabs(u[i])), 2 * sqrt(TINY), 0.5);
                x[i] = clip(u[i] < 0 ? a + (b - a) * tail : b - (b - a) * tail, low, high);
            }
        }
    }
}

// Learned stages. Each thread handles one point at a time.

KERNEL spline_images(const real* u, const real* starts, const real* slopes, const real* rises, whole dimension,
                     whole rows, whole bins, real* x, real* jacobian) {
    EACH(row, rows) {
        real product = 1;
        for (whole axis = 0; axis < dimension; axis++) {
            const real place = u[axis * rows + row] * bins, bin = floor(place), within = place - bin;
            const whole i = axis * bins + (bin >= bins ? bins - 1 : bin > 0 ? (whole)bin : 0);
            const real slope = slopes[i] + rises[i] * within;
            x[axis * rows + row] = smaller(starts[i] + (slopes[i] + slope) * within * ((real)0.5 / bins), 1 - EPS / 2);
            product *= slope;
        }
        jacobian[row] = product;
    }
}

KERNEL reflected(const real* points, const real* mirrors, const real* duals, whole count, whole dimension, whole rows,
                 real* images) {
    EACH(row, rows) {
        real along[LOCAL_MIRRORS];
        for (int k = 0; k < count; k++) along[k] = 0;
        for (whole axis = 0; axis < dimension; axis++) {
            const real z = points[axis * rows + row];
            for (int k = 0; k < count; k++) along[k] += duals[k * dimension + axis] * z;
        }
        for (whole axis = 0; axis < dimension; axis++) {
            real move = 0;
            for (int k = 0; k < count; k++) move += mirrors[k * dimension + axis] * along[k];
            images[axis * rows + row] = points[axis * rows + row] - move;
        }
    }
}

KERNEL mixture_draws(const real* z, const real* ends, const real* shares, const real* widths, const real* frames,
                     const real* means, whole components, whole tiers, whole dimension, whole rows, real* x) {
    const whole last = components * tiers - 1;
    EACH(row, rows) {
        const real u = ndtr(z[row]) * (ends[last] * (1 - EPS));
        whole tier = 0;
        while (tier < last && ends[tier] <= u) tier++;
        real scaled[LOCAL_AXES];
        const real first = ndtri(clip((u - (ends[tier] - shares[tier])) / shares[tier], EPS * EPS, 1 - EPS / 2));
        for (int j = 0; j < dimension; j++) scaled[j] = (j ? z[j * rows + row] : first) * widths[tier * dimension + j];
        for (int i = 0; i < dimension; i++) {
            const whole line = tier / tiers * dimension + i;
            real total = 0;
            for (int j = 0; j < dimension; j++) total += frames[line * dimension + j] * scaled[j];
            x[i * rows + row] = total + means[line];
        }
    }
}

KERNEL mixture_log_density(const real* z, const real* means, const real* whitening, const real* precisions,
                           const real* constants, whole components, whole tiers, whole dimension, whole rows,
                           real* logs) {
    EACH(row, rows) {
        real point[LOCAL_AXES], squares[LOCAL_AXES], norm = 0, peak = -ENDLESS, total = 0;
        for (int i = 0; i < dimension; i++) {
            point[i] = z[i * rows + row];
            norm += point[i] * point[i];
        }
        for (whole k = 0; k < components; k++) {
            for (int j = 0; j < dimension; j++) {
                const real* direction = whitening + (k * dimension + j) * dimension;
                real along = 0;
                for (int i = 0; i < dimension; i++) along += direction[i] * (point[i] - means[k * dimension + i]);
                squares[j] = smaller(along * along, ROOT_OF_HUGE);
            }
            for (whole tier = k * tiers; tier < (k + 1) * tiers; tier++) {
                real term = constants[tier];
                for (int j = 0; j < dimension; j++) term += precisions[tier * dimension + j] * squares[j];
                if (term == -ENDLESS) continue;
                total = term > peak ? total * exp(peak - term) + 1 : total + exp(term - peak);
                peak = larger(peak, term);
            }
        }
        logs[row] = log(total) + peak + norm / 2;
    }
}

KERNEL ridge_values(const real* u, const real* weights, const real* center, const real* coefficients, whole terms,
                    whole dimension, whole rows, real* values) {
    EACH(row, rows) {
        real index = 0, value = 0;
        for (whole axis = 0; axis < dimension; axis++) {
            const real v = u[axis * rows + row], *own = weights + axis;
            index += (own[dimension] * v + own[0]) * v + own[2 * dimension] * log(v) + own[3 * dimension] * log(1 - v);
        }
        for (whole power = terms - 1; power >= 0; power--) value = value * (index - *center) + coefficients[power];
        values[row] = value;
    }
}

KERNEL through_core(const real* product, const real* x, const real* pieces, const real* series, const real* core,
                    whole count, whole terms, whole after, whole functions, whole before, whole rows, real* result) {
    EACH(row, rows) {
        real polynomials[LOCAL_TERMS], values[LOCAL_RANK], earlier[LOCAL_RANK];
        whole piece = 0;
        while (piece < count - 1 && pieces[piece + 1] <= x[row]) piece++;
        const real t = clip((x[row] - pieces[count + piece]) / pieces[2 * count + piece], -1, 1);
        for (int k = 0; k < terms; k++)
            polynomials[k] = k == 0 ? (real)1 : k == 1 ? t : 2 * t * polynomials[k - 1] - polynomials[k - 2];
        for (int c = 0; c < functions; c++) {
            real value = 0;
            for (int k = 0; k < terms; k++) value += series[(piece * functions + c) * terms + k] * polynomials[k];
            values[c] = value;
        }
        for (int b = 0; b < before; b++) earlier[b] = product[b * rows + row];
        for (whole a = 0; a < after; a++) {
            real total = 0;
            for (int c = 0; c < functions; c++) {
                real inner = 0;
                for (int b = 0; b < before; b++) inner += core[(a * functions + c) * before + b] * earlier[b];
                total += inner * values[c];
            }
            result[a * rows + row] = total;
        }
    }
}

// The summary of a block

KERNEL partial_extremes(const real* columns, whole count, whole rows, whole parts, whole buckets, real* partial) {
    const whole stride = parts * buckets;
    EACH(i, count * stride) {
        const real* column = columns + i / stride * rows;
        real high = -ENDLESS, low = ENDLESS;
        for (whole row = i % stride; row < rows; row += stride) {
            high = larger(high, column[row]);
            low = smaller(low, column[row]);
        }
        partial[i] = high;
        partial[count * stride + i] = low;
    }
}

KERNEL scales_and_centers(const real* columns, const real* partial, whole count, whole rows, whole parts,
                          whole buckets, whole turn, real* highs, real* lows, real* exponents, real* factors,
                          real* centers) {
    EACH_BLOCK(c, count) {
        real size = -ENDLESS;
        EACH_IN_BLOCK(bucket, 0, buckets) {
            const real* own = partial + c * parts * buckets + (bucket + buckets - turn) % buckets;
            real high = -ENDLESS, low = ENDLESS;
            for (whole part = 0; part < parts; part++) {
                high = larger(high, own[part * buckets]);
                low = smaller(low, own[(count * parts + part) * buckets]);
            }
            highs[c * buckets + bucket] = high;
            lows[c * buckets + bucket] = low;
            size = larger(size, larger(high, -low));
        }
        size = over_block(size, Most());
        const real safe = ldexp((real)1, MAX_EXPONENT / 5), limit = MAX_EXPONENT - 3;
        const bool is_left = size == 0 || size != size || (size < safe && size > 1 / safe);
        const real exponent = is_left ? (real)0 : clip(floor(log2(size)), -limit, limit);
        const real factor = ldexp((real)1, -(int)exponent), first = columns[c * rows] * factor;
        EACH_IN_BLOCK(bucket, c * buckets, (c + 1) * buckets) {
            highs[bucket] *= factor;
            lows[bucket] *= factor;
        }
        const whole stride = larger(rows / 64, (whole)1), few = (rows + stride - 1) / stride;
        double total = 0;
        EACH_IN_BLOCK(i, 0, few) total += columns[c * rows + i * stride] * factor - first;
        total = over_block(total, Sum());
        if (threadIdx.x == 0) {
            exponents[c] = size == 0 ? ALL_ZERO : exponent;
            factors[c] = factor;
            centers[c] = first + (real)(total / few);
        }
    }
}

KERNEL deviations(const real* columns, const real* factors, const real* centers, whole count, whole rows,
                  real* result) {
    EACH(i, count * rows) {
        const whole c = count == 1 ? 0 : i / rows;
        result[i] = columns[i] * factors[c] - centers[c];
    }
}

// For one chunk of one pair of columns, a thread block sums the first column and the product of the two.
KERNEL partial_products(const real* deviations, whole output_stride, whole group_stride, whole column_stride,
                        whole unit_stride, whole outputs, whole groups, whole width, whole count, whole chunks,
                        double* partial) {
    EACH_BLOCK(task, outputs * groups * width * width * chunks) {
        const whole chunk = task % chunks, pair = task / chunks, group = pair / (width * width);
        const real* own = deviations + group / groups * output_stride + group % groups * group_stride;
        const real *left = own + pair / width % width * column_stride, *right = own + pair % width * column_stride;
        double sum = 0, product = 0;
        EACH_IN_BLOCK(i, count * chunk / chunks, count * (chunk + 1) / chunks) {
            const double value = left[i * unit_stride];
            sum += value;
            product += value * right[i * unit_stride];
        }
        sum = over_block(sum, Sum());
        product = over_block(product, Sum());
        if (threadIdx.x == 0) {
            partial[2 * task] = sum;
            partial[2 * task + 1] = product;
        }
    }
}

KERNEL means_and_spreads(const double* partial, whole pairs, whole width, whole count, whole chunks, real* means,
                         real* spreads) {
    EACH_BLOCK(pair, pairs) {
        const whole i = pair / width % width, j = pair % width, mirrored = pair + (j - i) * (width - 1);
        double left = 0, right = 0, product = 0;
        EACH_IN_BLOCK(chunk, 0, chunks) {
            left += partial[2 * (pair * chunks + chunk)];
            right += partial[2 * (mirrored * chunks + chunk)];
            product += partial[2 * (pair * chunks + chunk) + 1];
        }
        left = over_block(left, Sum()) / count;
        right = over_block(right, Sum()) / count;
        product = over_block(product, Sum()) / count;
        if (threadIdx.x == 0) {
            spreads[pair] = product - left * right;
            if (j == 0) means[pair / width] = left;
        }
    }
}

// One thread block is enough, as it reads the columns only if a mean is not finite.
KERNEL nonfinite_rows(const real* means, const real* columns, whole mean_count, whole count, whole rows, whole steps,
                      whole index, real* total, int* place) {
    double spoiled = 0, found = 0, first = rows - 1;
    EACH_IN_BLOCK(i, 0, mean_count) spoiled += !is_finite(means[i]);
    if (over_block(spoiled, Sum()) > 0) {
        EACH_IN_BLOCK(row, 0, rows) {
            bool is_bad = false;
            for (whole c = 0; c < count; c++) is_bad |= !is_finite(columns[c * rows + row]);
            found += is_bad;
            if (is_bad && row < first) first = row;
        }
    }
    found = over_block(found, Sum());
    first = -over_block(-first, Most());
    if (threadIdx.x == 0) {
        *total = found;
        place[0] = steps;
        place[1] = index;
        place[2] = first;
    }
}
