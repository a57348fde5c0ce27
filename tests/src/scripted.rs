//! A neighbour that sends exactly the PDUs that a test gives it.
