"""The rules under which freight trains run round and round their circuits."""
