//! FRR as a neighbour.
