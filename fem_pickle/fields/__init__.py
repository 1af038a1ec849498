"""This package models Gaussian random fields: kernels, their fits, kriging and KL expansions.

A *stack* is an array with one field in each row. A *local* stack has only this rank's cells, and a
*whole* one has all of them: see `numerics.partition`.
"""
