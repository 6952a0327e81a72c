"""Arrays only: tasks, their likelihood, penalties, optimality and identifiability."""
