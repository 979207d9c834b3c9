"""The constants by which the beam search ranks its rows, on the CPU and on the GPU."""

PASSES = 8
SETTLED = 0.01  # a pass that adds less than this share to a row's loss is its last
CELLS_PER_LEVEL = 8  # of rows whose flows agree to 1/8 of a level, only the best is kept
CELL_HASH = 1_000_003
OUT_OF_REACH = 1e24
