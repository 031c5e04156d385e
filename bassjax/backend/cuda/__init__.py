"""Loops as CUDA kernels, which are generated, compiled by NVRTC, and launched by XLA."""
