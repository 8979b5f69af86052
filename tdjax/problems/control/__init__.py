"""Control: the loop in which an agent acts, or a learner acts ε-greedily."""
