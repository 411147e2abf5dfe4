"""The K regressions. Each owns its columns, its family, its parameters and its test of collapse.

`spec` says what a component is, and `regression` puts one on data. `stack` holds a model's
components, identical ones in one batch. `msteps` has their M-step.
"""
