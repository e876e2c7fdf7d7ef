// The descent for each instruction set, and which of them this processor has.
#pragma once

// A standard header that was first included below would be compiled for one instruction set alone.
#include <cfloat>
#include <cmath>
#include <numeric>

#include "job.hpp"

#define PRAGMA(text) _Pragma(#text)
#ifdef __clang__
#define UNROLLED PRAGMA(unroll)
#define BEGIN_TARGET(names) \
  PRAGMA(clang attribute push(__attribute__((target(names))), apply_to = function))
#define END_TARGET PRAGMA(clang attribute pop)
#else
#define UNROLLED PRAGMA(GCC unroll 16)
#define BEGIN_TARGET(names) PRAGMA(GCC push_options) PRAGMA(GCC target(names))
#define END_TARGET PRAGMA(GCC pop_options)
#endif

namespace portable {
constexpr size_t kLanes = 2, kRegisters = 16;
#include "descent.hpp"
}  // namespace portable

// On Windows, only Clang aligns the stack for wider vectors.
#if defined(__x86_64__) && (defined(__clang__) || !defined(_WIN32))
#define HAS_WIDE_VECTORS
#include <cpuid.h>
#include <xmmintrin.h>

// The processor must have the instructions, and the system must save their registers. Ask them
// directly, since `__builtin_cpu_supports` always says no in the wheels that Zig links.
inline bool can_run(unsigned extension, unsigned registers) {
  constexpr unsigned kBasics = bit_FMA | bit_OSXSAVE;
  unsigned eax, ebx, ecx, edx;
  if (!__get_cpuid(1, &eax, &ebx, &ecx, &edx) || (ecx & kBasics) != kBasics) return false;
  __asm__ volatile("xgetbv" : "=a"(eax), "=d"(edx) : "c"(0));
  if ((eax & registers) != registers) return false;
  return __get_cpuid_count(7, 0, &eax, &ebx, &ecx, &edx) && (ebx & extension);
}

BEGIN_TARGET("avx2,fma")
namespace avx2 {
constexpr size_t kLanes = 4, kRegisters = 16;
#include "descent.hpp"
}  // namespace avx2
END_TARGET

BEGIN_TARGET("avx512f,fma")
namespace avx512 {
constexpr size_t kLanes = 8, kRegisters = 32;
#include "descent.hpp"
}  // namespace avx512
END_TARGET

// A vanishing component passes through subnormal numbers, on which many processors crawl.
class WithoutSubnormals {
 public:
  WithoutSubnormals() { _mm_setcsr(saved_ | _MM_FLUSH_ZERO_ON); }
  ~WithoutSubnormals() { _mm_setcsr(saved_); }

 private:
  const unsigned saved_ = _mm_getcsr();
};
#else
struct WithoutSubnormals {};
#endif

struct InstructionSet {
  const char* name;
  Outcome (*descend)(const Tensor&, const Job&);
};

// The quickest first.
inline std::vector<InstructionSet> instruction_sets() {
  std::vector<InstructionSet> found;
#ifdef HAS_WIDE_VECTORS
  constexpr unsigned kYmm = 0b110, kZmm = 0b11100110;
  if (can_run(bit_AVX512F, kZmm)) found.push_back({"AVX-512", avx512::descend});
  if (can_run(bit_AVX2, kYmm)) found.push_back({"AVX2", avx2::descend});
#endif
  found.push_back({"portable", portable::descend});
  return found;
}
