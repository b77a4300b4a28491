"""Files of any subject are read here within limits, and written so that nothing is lost."""
