"""Hot loops, each written once for the CPU and for CUDA."""
