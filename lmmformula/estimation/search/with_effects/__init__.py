"""What random effects add to the search's `mcem` and `loop`.

`intercept_loop` is for an intercept alone, along which `scan` walks. `slope_loop` and
`slope_sweeps` are for a vector of effects. Both solve the `joint` system in their M-step, and
`mcem` prepares them.
"""
