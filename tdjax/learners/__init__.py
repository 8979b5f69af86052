"""One learner a file, in folders by family."""
