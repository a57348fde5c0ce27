//! The draft's Figure 1 in namespaces.
