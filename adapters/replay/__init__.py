"""A journal run through today's core: what happened, what it cost, and what would now be done otherwise."""
