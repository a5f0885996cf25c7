from ._kernels import portable_kernels
