//! The XDP program, with its map layouts, packet parser and classifier.
