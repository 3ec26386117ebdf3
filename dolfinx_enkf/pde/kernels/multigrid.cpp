// Krylov methods with a multigrid cycle, for WIDTH members side by side. The caller defines WIDTH,
// the precision Real, and OWN, which tells whether each member has a matrix of its own.
#include <utility>
#include <vector>

#if WIDTH > 1
typedef Real Vector __attribute__((vector_size(WIDTH * sizeof(Real))));
#else
typedef Real Vector;
#endif
#if OWN
typedef Vector Entry;
#else
typedef Real Entry;
#endif
#define MEMBERS for (int c = 0; c < WIDTH; ++c)
template <class T> static inline Real &lane(T &x, int c) { return ((Real *)&x)[c]; }

// A level's values are its diagonal, the inverses of the smoother's pivots, its strictly lower
// triangle by rows, and then its upper triangle by columns, in the same pattern. A symmetric matrix
// stores one triangle for both, since these kernels mostly wait for memory. `whole` lists each
// row's entries with their places among the values. The last level has no interpolation.
template <class T> struct Rows { const int *starts, *columns; const T *values; };
struct Level {
  int64_t n, upper, size;
  const int *starts, *columns;
  Rows<int> whole;
  Rows<Real> interpolation, restriction;
};
// The first level holds the free rows of the caller's matrix, scaled field by field.
struct Problem {
  int64_t fields, symmetric;
  const int *free, *field, *sources;
  const double *row_scales, *column_scales;
  const Level *levels;
};

// Call visit(column, value) for each entry of a row.
template <class T, class F> static inline void each_entry(const Rows<T> &a, int64_t i, F visit) {
  for (int64_t k = a.starts[i], end = a.starts[i + 1]; k < end; ++k)
    visit(a.columns[k], a.values[k]);
}

// Form the Galerkin product R A P, a row at a time.
static void coarsen(const Level &a, const Entry *values, Entry *result) {
  const Level &coarse = (&a)[1];
  std::vector<Entry> fine_row(a.n), coarse_row(coarse.n);
  std::vector<int> seen(a.n, -1), found(a.n + 1);
  for (int row = 0; row < coarse.n; ++row) {
    int count = 0;
    each_entry(a.restriction, row, [&](int i, Real weight) {
      each_entry(a.whole, i, [&](int j, int k) {
        found[count] = j;
        count += seen[j] != row;
        seen[j] = row;
        fine_row[j] += weight * values[k];
      });
    });
    while (count--) {
      const Entry sum = std::exchange(fine_row[found[count]], Entry{});
      each_entry(a.interpolation, found[count], [&](int j, Real p) { coarse_row[j] += p * sum; });
    }
    each_entry(coarse.whole, row,
               [&](int j, int k) { result[k] = std::exchange(coarse_row[j], Entry{}); });
  }
}

// Fill all levels from the entries of the caller's matrices, which lie m apart.
extern "C" void prepare(const Problem *p, int64_t m, const double *given, Entry *values) {
  NoDenormals mode;
  for (int64_t i = 0; i < p->levels->n; ++i)
    each_entry(p->levels->whole, i, [&](int j, int k) {
      if (p->symmetric && j > i) return;
      const double scale = p->row_scales[p->field[i]] * p->column_scales[p->field[j]];
      Entry entry = {};
      if (const int64_t source = p->sources[k]; source >= 0)
        for (int c = 0; c < (OWN ? WIDTH : 1); ++c) lane(entry, c) = scale * given[source * m + c];
      values[k] = entry;
    });
  for (const Level *a = p->levels;; values += a++->size) {
    for (int64_t i = 0; i < a->n; ++i) {
      Entry pivot = values[i], sum = {};
      if (!p->symmetric) {  // Gauss-Seidel diverges where convection outweighs the diagonal
        each_entry(a->whole, i, [&](int, int k) { sum += values[k] < 0 ? -values[k] : values[k]; });
        pivot = 2 * pivot < sum ? sum / 2 : pivot;
      }
      values[a->n + i] = 1 / pivot;
    }
    if (!a->interpolation.starts) return;
    coarsen(*a, values, values + a->size);
  }
}

// Call visit(j, a[i, j], a[j, i]) for the entries of row i with j < i. The values that lie AHEAD
// are fetched from memory meanwhile.
template <int AHEAD = 64, class F>
static inline void each_pair(const Level &a, const Entry *values, int64_t i, F visit) {
  const Entry *lower = values + 2 * a.n, *upper = values + a.upper;
  const int *columns = a.columns;
  for (int64_t k = a.starts[i], end = a.starts[i + 1]; k < end; ++k) {
    if (sizeof(Entry) > 8) __builtin_prefetch(lower + k + AHEAD);
    visit(columns[k], lower[k], upper[k]);
  }
}

static inline void transfer(const Rows<Real> p, int64_t n, const Vector *x, Vector *y, bool add) {
  for (int64_t i = 0; i < n; ++i) {
    Vector sum = add ? y[i] : Vector{};
    each_entry(p, i, [&](int j, Real weight) { sum += weight * x[j]; });
    y[i] = sum;
  }
}

// x = one V-cycle on b, with a forward sweep of Gauss-Seidel on the way down and a backward one on
// the way up. Each sweep reads the matrix once. work holds three vectors for each level.
static void cycle(const Level a[], const Entry *values, const Vector *b, Vector *x, Vector *work) {
  const Level here = *a;
  const int64_t n = here.n;
  const Entry *diagonal = values, *inverse = values + n;
  Vector *r = work;
  for (int64_t i = 0; i < n; ++i) {
    Vector rest = b[i];
    each_pair(here, values, i, [&](int j, Entry lower, Entry) { rest -= lower * x[j]; });
    const Vector own = x[i] = inverse[i] * rest;
    r[i] = rest - diagonal[i] * own;
    each_pair(here, values, i, [&](int j, Entry, Entry upper) { r[j] -= upper * own; });
  }
  if (here.interpolation.starts) {
    Vector *right = work + n, *change = right + a[1].n;
    transfer(here.restriction, a[1].n, r, right, false);
    cycle(a + 1, values + here.size, right, change, change + a[1].n);
    transfer(here.interpolation, n, change, x, true);
  }
  memcpy(r, b, n * sizeof(Vector));
  for (int64_t i = n; i--;) {
    Vector rest = -diagonal[i] * x[i];
    each_pair<-64>(here, values, i, [&](int j, Entry lower, Entry) { rest -= lower * x[j]; });
    const Vector own = x[i] += inverse[i] * (r[i] + rest);
    each_pair<-64>(here, values, i, [&](int j, Entry, Entry upper) { r[j] -= upper * own; });
  }
}

static void apply(const Level a, const Entry *values, const Vector *x, Vector *y) {
  for (int64_t i = 0; i < a.n; ++i) {
    const Vector own = x[i];
    Vector sum = values[i] * own;
    each_pair(a, values, i, [&](int j, Entry lower, Entry upper) {
      sum += lower * x[j];
      y[j] += upper * own;
    });
    y[i] = sum;
  }
}

// A number for each member. Sums are in double precision, where squares cannot underflow.
struct Numbers {
  double of[WIDTH] = {};
  void add(Vector a, Vector b) { MEMBERS of[c] += double(lane(a, c)) * lane(b, c); }
};

static Numbers dot(int64_t n, const Vector *a, const Vector *b) {
  Numbers sum;
  for (int64_t i = 0; i < n; ++i) sum.add(a[i], b[i]);
  return sum;
}

// Judges each member and field by the preconditioned residual z, which is about the error of x.
struct Judge {
  const Problem &p;
  double tolerance, least_gain;
  std::vector<Numbers> enough, first;
  bool solved[WIDTH] = {}, active[WIDTH] = {};

  std::vector<Numbers> norms(const Vector *v) const {
    std::vector<Numbers> sums(p.fields);
    if (p.fields == 1) sums[0] = dot(p.levels->n, v, v);
    else for (int64_t i = 0; i < p.levels->n; ++i) sums[p.field[i]].add(v[i], v[i]);
    for (Numbers &sum : sums) MEMBERS sum.of[c] = sqrt(sum.of[c]);
    return sums;
  }

  bool goes_on(const Vector *z, const Vector *x) {
    const std::vector<Numbers> errors = norms(z);
    std::vector<Numbers> sizes;
    bool any = false;
    MEMBERS if (active[c]) {
      bool small = true, finite = true;
      for (int f = 0; f < p.fields; ++f) {
        const double error = errors[f].of[c];
        double &start = first[f].of[c];
        if (!start) start = error;  // one field may act on another only after the first cycle
        finite &= error < INFINITY;
        small &= error <= least_gain * start;
        if (!small || error <= enough[f].of[c]) continue;
        // The first cycle may overshoot by far, in a field that another one drives.
        if ((small = error <= tolerance * start) && sizes.empty()) sizes = norms(x);
        small = small && error <= tolerance * sizes[f].of[c];
      }
      solved[c] = small && finite;
      any |= active[c] = finite && !small;
    }
    return any;
  }

  // Return a / b for the members that still iterate. The others stand still.
  Vector ratio(const Numbers &a, const Numbers &b) const {
    Vector result;
    MEMBERS lane(result, c) = active[c] && b.of[c] ? a.of[c] / b.of[c] : 0;
    return result;
  }
};

// Both methods start from x = 0 and r = b, and return how many cycles they took.
static int conjugate_gradients(Judge &judge, const Entry *values, int most, Vector *x, Vector *r) {
  const Level &a = *judge.p.levels;
  const int64_t n = a.n;
  Vector *z = r + n, *d = z + n, *work = d + n;
  memset(d, 0, n * sizeof(Vector));
  Numbers last;
  for (int cycles = 1;; ++cycles) {
    cycle(&a, values, r, z, work);
    if (!judge.goes_on(z, x) || cycles >= most) {
      for (int64_t i = 0; i < n; ++i) x[i] += z[i];  // the last cycle is a step too
      return cycles;
    }
    const Numbers rho = dot(n, r, z);
    const Vector beta = judge.ratio(rho, std::exchange(last, rho));
    for (int64_t i = 0; i < n; ++i) d[i] = z[i] + beta * d[i];
    apply(a, values, d, z);
    const Vector alpha = judge.ratio(rho, dot(n, d, z));
    for (int64_t i = 0; i < n; ++i) x[i] += alpha * d[i], r[i] -= alpha * z[i];
  }
}

// Van der Vorst's BiCGStab, preconditioned from the left.
static int stabilised(Judge &judge, const Entry *values, int most, Vector *x, Vector *b) {
  const Level &a = *judge.p.levels;
  const int64_t n = a.n;
  Vector *r = b + n, *shadow = r + n, *d = shadow + n, *v = d + n, *t = v + n, *work = t + n;
  auto precondition = [&](const Vector *from, Vector *to) {
    apply(a, values, from, b);
    cycle(&a, values, b, to, work);
  };
  cycle(&a, values, b, r, work);
  for (int64_t i = 0; i < n; ++i) shadow[i] = d[i] = r[i];
  Numbers rho = dot(n, shadow, r);
  for (int cycles = 1;; cycles += 2) {
    if (!judge.goes_on(r, x) || cycles >= most) return cycles;
    precondition(d, v);
    const Numbers along = dot(n, shadow, v);
    const Vector alpha = judge.ratio(rho, along);
    for (int64_t i = 0; i < n; ++i) x[i] += alpha * d[i], r[i] -= alpha * v[i];
    if (!judge.goes_on(r, x)) return cycles + 1;
    precondition(r, t);
    const Numbers overlap = dot(n, t, r), square = dot(n, t, t);
    const Vector omega = judge.ratio(overlap, square);
    for (int64_t i = 0; i < n; ++i) x[i] += omega * r[i], r[i] -= omega * t[i];
    rho = dot(n, shadow, r);
    const Vector beta = judge.ratio(rho, along) * judge.ratio(square, overlap);
    for (int64_t i = 0; i < n; ++i) d[i] = r[i] + beta * (d[i] - omega * v[i]);
  }
}

// Solve for the first `count` of the columns at b and x, whose rows lie m apart, as do the fields'
// in `enough`. A member that does not converge gets NaN. work holds seven vectors, and three more
// for each level. Return how many cycles that took.
extern "C" int solve(const Problem *p, const Entry *values, int64_t m, int64_t count, int64_t most,
                     const double *tolerances, const double *enough, const double *b, double *x,
                     Vector *work) {
  NoDenormals mode;
  const int64_t n = p->levels->n;
  double peaks[WIDTH] = {}, inverses[WIDTH];
  for (int64_t i = 0; i < n; ++i)
    MEMBERS {
      const double size = fabs(p->row_scales[p->field[i]] * b[p->free[i] * m + c]);
      peaks[c] = size > peaks[c] ? size : peaks[c];
    }
  Judge judge = {*p, tolerances[0], tolerances[1], std::vector<Numbers>(p->fields),
                 std::vector<Numbers>(p->fields)};
  MEMBERS {
    judge.active[c] = c < count;
    inverses[c] = peaks[c] ? 1 / peaks[c] : 1;
    for (int f = 0; f < p->fields; ++f)
      judge.enough[f].of[c] = enough[f * m + c] * inverses[c] / p->column_scales[f];
  }
  for (int64_t i = 0; i < n; ++i) {
    Vector right;
    MEMBERS lane(right, c) = p->row_scales[p->field[i]] * b[p->free[i] * m + c] * inverses[c];
    work[i] = Vector{}, work[n + i] = right;
  }
  const int cycles =
      (p->symmetric ? conjugate_gradients : stabilised)(judge, values, most, work, work + n);
  MEMBERS if (!judge.solved[c]) peaks[c] = NAN;
  for (int64_t i = 0; i < n; ++i)
    MEMBERS x[p->free[i] * m + c] = p->column_scales[p->field[i]] * peaks[c] * lane(work[i], c);
  return cycles;
}
