"""The models of a log, behind one interface: each says whether it applies, plans and scores."""
