// Arithmetic on several members at once. All kernels start with this file.
#include <math.h>
#include <stdint.h>
#include <string.h>
#ifdef __SSE__
#include <xmmintrin.h>
#endif

// As many as a register holds, since compilers split a wider vector badly. Blocks are padded to
// a multiple of eight members, which suits every width.
#if defined(__AVX512F__)
constexpr int LANES = 8;
#elif defined(__AVX__)
constexpr int LANES = 4;
#else
constexpr int LANES = 2;
#endif
typedef double lanes __attribute__((vector_size(8 * LANES), aligned(8)));
typedef decltype(lanes{} < lanes{}) mask;

// Since release 2.22, glibc has SIMD versions of these in libmvec. It declares them only under
// -ffast-math. Conda's compilers may build against release 2.17, whatever the machine has.
#if __GLIBC__ * 100 + __GLIBC_MINOR__ >= 222 && defined(__x86_64__) && !defined(__clang__)
#define SIMD __attribute__((simd("notinbranch")))
extern "C" {
double exp(double) noexcept SIMD;
double log(double) noexcept SIMD;
double sin(double) noexcept SIMD;
double cos(double) noexcept SIMD;
double pow(double, double) noexcept SIMD;
}
#endif

// Flushes denormals, which decaying solutions and factors are full of, while it lives.
struct NoDenormals {
#ifdef __SSE__
  const unsigned mode = _mm_getcsr();
  NoDenormals() { _mm_setcsr(mode | 0x8040); }
  ~NoDenormals() { _mm_setcsr(mode); }
#endif
};

static inline lanes spread(lanes x) { return x; }
static inline lanes spread(double x) { return x - lanes{}; }

template <class A, class B> static inline auto choose(bool c, A a, B b) {
  if constexpr (sizeof(A) <= 8 && sizeof(B) <= 8) return c ? double(a) : double(b);
  else return c ? spread(a) : spread(b);
}
template <class A, class B> static inline lanes choose(mask c, A a, B b) {
  return c ? spread(a) : spread(b);
}

#define EACH(value) { double y[LANES]; \
  _Pragma("GCC unroll 1") for (int l = 0; l < LANES; ++l) y[l] = value; \
  return *(lanes *)y; }
#define UNARY(f) static inline lanes f(lanes v) { \
  double x[LANES]; memcpy(x, &v, sizeof x); EACH(f(x[l])) }
#define BINARY(f) static inline lanes f(lanes v, lanes w) { \
  double x[LANES], z[LANES]; memcpy(x, &v, sizeof x); memcpy(z, &w, sizeof z); \
  EACH(f(x[l], z[l])) } \
  static inline lanes f(double v, lanes w) { return f(spread(v), w); }

UNARY(sqrt) UNARY(fabs) UNARY(exp) UNARY(log) UNARY(erf)
UNARY(sin) UNARY(cos) UNARY(tan) UNARY(asin) UNARY(acos) UNARY(atan)
UNARY(sinh) UNARY(cosh) UNARY(tanh) UNARY(asinh) UNARY(acosh) UNARY(atanh)
BINARY(pow) BINARY(atan2) BINARY(fmax) BINARY(fmin)

static inline lanes atan2(lanes v, double w) { return atan2(v, spread(w)); }
static inline lanes fmax(lanes v, double w) { return v > w ? v : spread(w); }
static inline lanes fmin(lanes v, double w) { return v < w ? v : spread(w); }
static inline __attribute__((always_inline)) lanes pow(lanes v, double p) {
  if (p < 0 || p > 16 || p != int(p)) return pow(v, spread(p));
  lanes y = spread(1.0);
  for (int i = 0; i < int(p); ++i) y *= v;
  return y;
}
