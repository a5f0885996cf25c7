"""A PTX emulator: it runs what Triton's real compiler emits, on CPU tensors.

Programs, warps and lanes take their turns in a shuffled order, and every access is checked
for its bounds and for races. `driver` stands in for the GPU, `translation` turns PTX into C, and
``machine.cpp`` runs the threads. It needs gcc and g++, and raises on an instruction that it does
not know.
"""
