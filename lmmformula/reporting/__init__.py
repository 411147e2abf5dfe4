"""Summaries, notes and plots, made from plain records."""
