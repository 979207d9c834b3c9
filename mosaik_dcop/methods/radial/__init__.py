"""Dynamic programming on feeder trees by messages, with reactive power, voltage and losses.

On a tree, Gupta's DPOP and Agrawal's TBDP are one algorithm: tables go up, and choices come down.
Islanding and restoration share it. One program runs at each node of the reduced grid.
"""
