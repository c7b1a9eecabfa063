"""All that relies on the insides of numba, llvmlite and LLVM."""
