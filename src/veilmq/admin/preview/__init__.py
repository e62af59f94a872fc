"""A preview runs the real decision before and after a change, for the real connections and sessions."""
