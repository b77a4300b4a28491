"""Under these rules, freight trains run round and round their circuits."""
