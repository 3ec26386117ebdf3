// Sparse kernels on blocks: row-major arrays with a column per member.

// y = y0 + A x for W vectors of type V, starting at the given pointers.
template <class V, int W>
static inline void row_product(int begin, int end, const int *columns, const double *values,
                               const double *x, int64_t m, const double *y0, double *y) {
  V sum[W];
  for (int w = 0; w < W; ++w) sum[w] = y0 ? ((const V *)y0)[w] : V{};
  for (int k = begin; k < end; ++k)
    for (int w = 0; w < W; ++w) sum[w] += values[k] * ((const V *)(x + columns[k] * m))[w];
  for (int w = 0; w < W; ++w) ((V *)y)[w] = sum[w];
}
// A template argument would drop the reduced alignment of `lanes`; a struct keeps it.
struct pack {
  lanes v;
  pack &operator+=(const pack &o) { v += o.v; return *this; }
};
static inline pack operator*(double a, const pack &x) { return {a * x.v}; }

extern "C" void multiply(int64_t n, int64_t m, const int *rows, const int *columns,
                         const double *values, const double *x, const double *y0, double *y) {
  for (int64_t i = 0; i < n; ++i) {
    int64_t j = 0;
#define PANELS(V, W, width) \
  for (; j + width <= m; j += width) \
    row_product<V, W>(rows[i], rows[i + 1], columns, values, x + j, m, \
                      y0 ? y0 + i * m + j : nullptr, y + i * m + j);
    PANELS(pack, 48 / LANES, 48) PANELS(pack, 24 / LANES, 24)
    PANELS(pack, 16 / LANES, 16) PANELS(pack, 8 / LANES, 8)
    PANELS(double, 1, 1)
  }
}

// y = sum of weights[k] * x[k]. The size is a multiple of LANES.
extern "C" void combine(int64_t size, int64_t terms, const double *weights, const double **x,
                        double *y) {
  for (int64_t i = 0; i < size; i += LANES) {
    lanes sum = weights[0] * *(const lanes *)(x[0] + i);
    for (int k = 1; k < terms; ++k) sum += weights[k] * *(const lanes *)(x[k] + i);
    *(lanes *)(y + i) = sum;
  }
}

// sums[label of row] += the row's squares. m is a multiple of LANES.
extern "C" void squares(int64_t n, int64_t m, const int *labels, const double *x, double *sums) {
  for (int64_t i = 0; i < n; ++i)
    for (int64_t j = 0; j < m; j += LANES) {
      lanes v = *(const lanes *)(x + i * m + j);
      *(lanes *)(sums + labels[i] * m + j) += v * v;
    }
}

// sums[k] += the column-wise products of x[k] with a and with b. m is a multiple of LANES.
extern "C" void dots(int64_t n, int64_t m, int64_t terms, const double **x, const double *a,
                     const double *b, double *sums) {
  for (int64_t i = 0; i < n * m; i += m)
    for (int64_t j = 0; j < m; j += LANES) {
      const lanes first = *(const lanes *)(a + i + j), second = *(const lanes *)(b + i + j);
      for (int64_t k = 0; k < terms; ++k) {
        const lanes v = *(const lanes *)(x[k] + i + j);
        *(lanes *)(sums + 2 * k * m + j) += v * first;
        *(lanes *)(sums + (2 * k + 1) * m + j) += v * second;
      }
    }
}

// y = y0 + sum of x[k], each column times its weights[k]. m is a multiple of LANES.
extern "C" void combine_columns(int64_t n, int64_t m, int64_t terms, const double *weights,
                                const double **x, const double *y0, double *y) {
  for (int64_t i = 0; i < n * m; i += m)
    for (int64_t j = 0; j < m; j += LANES) {
      lanes sum = *(const lanes *)(y0 + i + j);
      for (int64_t k = 0; k < terms; ++k)
        sum += *(const lanes *)(weights + k * m + j) * *(const lanes *)(x[k] + i + j);
      *(lanes *)(y + i + j) = sum;
    }
}

// Strictly lower and upper factors with unit diagonals: A = L D U, permuted and scaled.
struct Factors {
  const int *source, *target, *l_rows, *l_columns, *u_rows, *u_columns;
  const double *row_scale, *column_scale;
  const void *l_values, *u_values, *inverse_diagonal;
};

// Solve for C columns, starting at the given pointers, in precision T.
template <class T, int C>
static void solve_panel(int64_t n, int64_t m, const Factors &f, const double *b, double *x,
                        void *work) {
  constexpr int B = C * sizeof(T) % sizeof(lanes) ? 32 : sizeof(lanes), W = C * sizeof(T) / B;
  typedef T V __attribute__((vector_size(B)));
  V *y = (V *)work;
  const T *l = (const T *)f.l_values, *u = (const T *)f.u_values;
  const T *d = (const T *)f.inverse_diagonal;
  // Two sets of sums hide the latency of the multiply-add.
  auto eliminate = [&](V *sum, int k, int end, const int *columns, const T *values) {
    V other[W] = {};
    for (; k + 1 < end; k += 2)
      for (int w = 0; w < W; ++w) {
        sum[w] -= values[k] * y[int64_t(columns[k]) * W + w];
        other[w] -= values[k + 1] * y[int64_t(columns[k + 1]) * W + w];
      }
    if (k < end)
      for (int w = 0; w < W; ++w) sum[w] -= values[k] * y[int64_t(columns[k]) * W + w];
    for (int w = 0; w < W; ++w) sum[w] += other[w];
  };
  for (int64_t i = 0; i < n; ++i) {
    T *to = (T *)(y + f.source[i] * int64_t(W));
    const double scale = f.row_scale[i], *from = b + i * m;
    for (int c = 0; c < C; ++c) to[c] = scale ? T(scale * from[c]) : T(0);
  }
  for (int64_t i = 0; i < n; ++i) {
    V sum[W];
    for (int w = 0; w < W; ++w) sum[w] = y[i * W + w];
    eliminate(sum, f.l_rows[i], f.l_rows[i + 1], f.l_columns, l);
    for (int w = 0; w < W; ++w) y[i * W + w] = sum[w];
  }
  // The upper factor is stored last row first, so that it too is read front to back.
  for (int64_t k = 0; k < n; ++k) {
    int64_t i = n - 1 - k;
    V sum[W];
    for (int w = 0; w < W; ++w) sum[w] = d[i] * y[i * W + w];
    eliminate(sum, f.u_rows[k], f.u_rows[k + 1], f.u_columns, u);
    for (int w = 0; w < W; ++w) y[i * W + w] = sum[w];
  }
  for (int64_t i = 0; i < n; ++i) {
    const T *from = (const T *)(y + f.target[i] * int64_t(W));
    const double scale = f.column_scale[i];
    for (int c = 0; c < C; ++c) x[i * m + c] = scale ? scale * from[c] : 0.0;
  }
}

// m is a multiple of eight; work holds m doubles, or 24 if that is less, for each row, and is aligned to 64.
extern "C" void solve(int64_t n, int64_t m, int64_t single, const Factors *f, const double *b,
                      double *x, void *work) {
  NoDenormals mode;
  int64_t j = 0;
#define SOLVE(T, C) for (; j + C <= m; j += C) solve_panel<T, C>(n, m, *f, b + j, x + j, work);
  if (single) {
    SOLVE(float, 48) SOLVE(float, 32) SOLVE(float, 24) SOLVE(float, 16) SOLVE(float, 8)
  } else {
    SOLVE(double, 24) SOLVE(double, 16) SOLVE(double, 8)
  }
}

// Count the entries below the diagonal in each column of a symmetric pattern's Cholesky factor, by
// walking the elimination tree. The three last arrays start as zeros.
extern "C" void count_fill(int64_t n, const int *rows, const int *columns, int *parents, int *seen,
                           int *counts) {
  for (int i = 0; i < n; ++i)
    for (int k = rows[i]; k < rows[i + 1]; ++k)
      for (int j = columns[k]; j < i && seen[j] != i; j = parents[j]) {
        seen[j] = i, ++counts[j];
        if (!parents[j]) parents[j] = i;
      }
}

// The factors of each member's own matrix share one pattern of 2 n sorted rows, in the order in
// which a solve reads them: L from the top, then U from the bottom, with the pivot first. An entry
// holds eight members, and each eight have their entries together.
struct Pattern { const int *source, *target, *rows, *columns; };
template <class T> struct Eight {
  static constexpr int B = sizeof(lanes) < 8 * sizeof(T) ? sizeof(lanes) : 8 * sizeof(T);
  static constexpr int W = 8 * sizeof(T) / B;
  typedef T V __attribute__((vector_size(B)));
  V v[W];
};
#define ALL for (int w = 0; w < Eight<T>::W; ++w)

// Factorise in place, leaving the pivots' inverses. work holds n entries.
template <class T>
static void factorise_as(int64_t n, int64_t m, const Pattern p, Eight<T> *values, Eight<T> *work) {
  for (int64_t j = 0; j < m; j += 8, values += p.rows[2 * n])
    for (int64_t i = 0; i < n; ++i) {
      const int *lower = p.rows + i, *upper = p.rows + 2 * n - 1 - i;
      for (int k = lower[0]; k < lower[1]; ++k) work[p.columns[k]] = values[k];
      for (int k = upper[0]; k < upper[1]; ++k) work[p.columns[k]] = values[k];
      for (int k = lower[0]; k < lower[1]; ++k) {
        const int c = p.columns[k], pivot = p.rows[2 * n - 1 - c], last = p.rows[2 * n - c];
        Eight<T> factor;
        ALL factor.v[w] = work[c].v[w] * values[pivot].v[w];
        values[k] = factor;
        for (int l = pivot + 1; l < last; ++l) {
          Eight<T> &entry = work[p.columns[l]];
          ALL entry.v[w] -= factor.v[w] * values[l].v[w];
        }
      }
      for (int k = upper[0] + 1; k < upper[1]; ++k) values[k] = work[p.columns[k]];
      ALL values[upper[0]].v[w] = T(1) / work[i].v[w];
    }
}

// Return sum less a row's product with y.
template <class T>
static inline Eight<T> reduced(Eight<T> sum, int k, int end, const int *columns,
                               const Eight<T> *values, const Eight<T> *y) {
  Eight<T> other = {};
  for (; k + 1 < end; k += 2) {
    __builtin_prefetch(values + k + 64);
    ALL sum.v[w] -= values[k].v[w] * y[columns[k]].v[w];
    ALL other.v[w] -= values[k + 1].v[w] * y[columns[k + 1]].v[w];
  }
  if (k < end) ALL sum.v[w] -= values[k].v[w] * y[columns[k]].v[w];
  ALL sum.v[w] += other.v[w];
  return sum;
}

template <class T>
static void solve_as(int64_t n, int64_t m, const Pattern p, const Eight<T> *values,
                     const double *row_scale, const double *column_scale, const double *b,
                     double *x, Eight<T> *y) {
  for (int64_t j = 0; j < m; j += 8, values += p.rows[2 * n]) {
    for (int64_t i = 0; i < n; ++i) {
      T *to = (T *)(y + p.source[i]);
      const double scale = row_scale[i], *from = b + i * m + j;
      for (int c = 0; c < 8; ++c) to[c] = scale ? T(scale * from[c]) : T(0);
    }
    for (int64_t i = 0; i < n; ++i)
      y[i] = reduced(y[i], p.rows[i], p.rows[i + 1], p.columns, values, y);
    for (int64_t i = n; i--;) {
      const int pivot = p.rows[2 * n - 1 - i];
      const Eight<T> sum = reduced(y[i], pivot + 1, p.rows[2 * n - i], p.columns, values, y);
      ALL y[i].v[w] = sum.v[w] * values[pivot].v[w];
    }
    for (int64_t i = 0; i < n; ++i) {
      const T *from = (const T *)(y + p.target[i]);
      const double scale = column_scale[i];
      for (int c = 0; c < 8; ++c) x[i * m + j + c] = scale ? scale * from[c] : 0.0;
    }
  }
}

// Both values and work are aligned to 64 bytes.
extern "C" void factorise_own(int64_t n, int64_t m, int64_t single, const Pattern *p, void *values,
                              void *work) {
  NoDenormals mode;
  if (single) factorise_as(n, m, *p, (Eight<float> *)values, (Eight<float> *)work);
  else factorise_as(n, m, *p, (Eight<double> *)values, (Eight<double> *)work);
}

extern "C" void solve_own(int64_t n, int64_t m, int64_t single, const Pattern *p, void *values,
                          const double *rows, const double *columns, const double *b, double *x,
                          void *y) {
  NoDenormals mode;
  if (single) solve_as(n, m, *p, (Eight<float> *)values, rows, columns, b, x, (Eight<float> *)y);
  else solve_as(n, m, *p, (Eight<double> *)values, rows, columns, b, x, (Eight<double> *)y);
}
