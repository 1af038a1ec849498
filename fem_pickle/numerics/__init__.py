"""Ranks, threads, SIMD kernels, eigen solvers and the TAO driver: no physics, no statistics."""
