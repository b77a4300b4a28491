"""The learner of the gate, which keeps trains out of a jam."""
