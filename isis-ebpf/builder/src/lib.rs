//! Finds a BPF toolchain and builds the XDP program with it.
