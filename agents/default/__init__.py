"""The default learner: candidates propose, a referee decides on held-out episodes, and limits shape the winner."""
