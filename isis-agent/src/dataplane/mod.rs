//! Loads the XDP program and keeps its maps in step with the rules in force.
