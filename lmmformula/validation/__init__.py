"""Cross-validation of any models.

`sample` finds the rows that the models share, `folds` deals them out, `scoring` fits one model
without one fold and scores it there, and `table` puts the scores side by side.
"""
