/* A Kalman filter's time and measurement updates, in software floating point. The covariance is
 * kept as U D U' (U unit upper triangular, D diagonal), so that no variance can turn negative. */
#include "kg_filter.h"

/* After the mean comes each column j in turn: U[0][j] to U[j - 1][j], then D[j]. */
#define COLUMN(filter, size, j) ((filter) + (size) + (j) * ((j) + 1) / 2)

KG_NOINLINE kg_real plus_product(kg_real sum, kg_real a, kg_real b) /* sum + a * b */
{
    return a && b ? kg_real_add(sum, kg_real_multiply(a, b)) : sum;
}

/* sum + a . b */
KG_NOINLINE kg_real plus_dot(kg_real sum, const kg_real *a, const kg_real *b, uint32_t count)
{
    for (; count; count--) {
        sum = plus_product(sum, *a++, *b++);
    }
    return sum;
}

/* Word by word behind a barrier, because GCC turns a plain loop into memcpy or memset. */
KG_NOINLINE void copy_or_clear(kg_real *to, const kg_real *from, uint32_t count)
{
    for (uint32_t i = 0; i < count; i++) {
        KG_OPAQUE(i);
        to[i] = from ? from[i] : 0;
    }
}

/* U D U' += weight * a a', by Givens rotations without roots (Gentleman, 1973). Only the first
 * `count` entries of `a` are other than zero, and they are overwritten. */
KG_NOINLINE void add_outer(kg_real *filter, uint32_t size, kg_real *a, uint32_t count,
                           kg_real weight)
{
    for (uint32_t j = count; j-- && kg_real_positive(weight);) {
        kg_real *column = COLUMN(filter, size, j);
        kg_real weighted = kg_real_multiply(weight, a[j]);
        kg_real total = plus_product(column[j], weighted, a[j]);
        if (!weighted || !total) {
            continue;
        }
        if (j) {
            kg_real kept = kg_real_divide(column[j], total), gain = kg_real_divide(weighted, total);
            for (uint32_t i = 0; i < j; i++) {
                kg_real old = column[i];
                column[i] = plus_product(kg_real_multiply(kept, old), gain, a[i]);
                a[i] = plus_product(a[i], kg_real_negate(a[j]), old);
            }
            weight = kg_real_multiply(weight, kept);
        }
        column[j] = total;
    }
}

void kg_filter_reset(kg_real *filter, uint32_t size)
{
    copy_or_clear(filter, 0, KG_FILTER_CELLS(size));
}

/* The time update of one component: x[index] = factor * x[index] + noise of `variance`. */
void kg_filter_decay(kg_real *filter, uint32_t size, uint32_t index, kg_real factor,
                     kg_real variance)
{
    kg_real a[KG_FILTER_MAX_SIZE], *column = COLUMN(filter, size, index);
    kg_real weight = column[index];
    filter[index] = kg_real_multiply(filter[index], factor);
    for (uint32_t j = index + 1; j < size; j++) {
        kg_real *entry = COLUMN(filter, size, j) + index;
        *entry = kg_real_multiply(*entry, factor);
    }
    /* The component's own column no longer has 1 on the diagonal, so it is rescaled, and merged
     * with the noise. What the merged column cannot hold passes to the earlier components. */
    kg_real weighted = kg_real_multiply(weight, factor);
    variance = kg_real_positive(variance) ? variance : 0;
    column[index] = plus_product(variance, weighted, factor);
    if (index) {
        kg_real gain = kg_real_divide(weighted, column[index]);
        for (uint32_t i = 0; i < index; i++) {
            a[i] = column[i];
            column[i] = kg_real_multiply(gain, a[i]);
        }
        if (column[index]) {
            weight = kg_real_multiply(weight, kg_real_divide(variance, column[index]));
        }
        add_outer(filter, size, a, index, weight);
    }
}

void kg_filter_disturb(kg_real *filter, uint32_t size, const kg_real *direction, kg_real variance)
{
    kg_real a[KG_FILTER_MAX_SIZE];
    copy_or_clear(a, direction, size);
    add_outer(filter, size, a, size, variance);
}

/* Conditions on value = loading . x + noise, by Bierman's update (1977). `total` grows column by
 * column to the innovation's variance. */
void kg_filter_observe(kg_real *filter, uint32_t size, const kg_real *loading, kg_real value,
                       kg_real variance)
{
    kg_real gain[KG_FILTER_MAX_SIZE], total = kg_real_positive(variance) ? variance : 0;
    for (uint32_t j = 0; j < size; j++) {
        kg_real *column = COLUMN(filter, size, j), before = total;
        kg_real projected = plus_dot(loading[j], loading, column, j);
        gain[j] = kg_real_multiply(column[j], projected);
        total = plus_product(before, gain[j], projected);
        if (!projected || !total) {
            continue;
        }
        column[j] = kg_real_multiply(column[j], kg_real_divide(before, total));
        kg_real pull = j ? kg_real_divide(kg_real_negate(projected), before) : 0;
        for (uint32_t i = 0; i < j; i++) {
            kg_real old = column[i];
            column[i] = plus_product(old, pull, gain[i]);
            gain[i] = plus_product(gain[i], gain[j], old);
        }
    }
    kg_real scaled = kg_real_subtract(value, kg_filter_mean(filter, size, loading));
    scaled = kg_real_divide(scaled, total);
    for (uint32_t i = 0; i < size; i++) {
        filter[i] = plus_product(filter[i], gain[i], scaled);
    }
}

kg_real kg_filter_mean(const kg_real *filter, uint32_t size, const kg_real *loading)
{
    return plus_dot(0, loading, filter, size);
}

kg_real kg_filter_variance(const kg_real *filter, uint32_t size, const kg_real *loading)
{
    kg_real total = 0;
    for (uint32_t j = 0; j < size; j++) {
        const kg_real *column = COLUMN(filter, size, j);
        kg_real projected = plus_dot(loading[j], loading, column, j);
        total = plus_product(total, kg_real_multiply(column[j], projected), projected);
    }
    return total;
}
