/* Lets the AVX-512 kernel run on any processor, through SIMDe's portable intrinsics. */
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>

#define TARGET
#define SUPPORTED 1
