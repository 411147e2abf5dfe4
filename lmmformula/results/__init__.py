"""What a fit returns: estimates, tests, predictions, summaries, plots and storage."""
