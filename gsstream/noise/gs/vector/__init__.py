"""The GS recursion on SIMD vectors."""
