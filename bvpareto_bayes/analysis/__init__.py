"""From a posterior to an answer: summaries, checks, model choice, risk, plots and the report."""
